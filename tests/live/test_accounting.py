"""Every datagram that is sent ends in exactly one counter."""

import signal
from pathlib import Path

import pytest

from live.flows import BY_SOURCE, losses, message
from support import LOCAL, Exporter, encode_set, flowfold, free_port, ipfix, parse_rows, total, udp_frame, wait_until


def freeze(running):
    def states():
        tasks = Path(f"/proc/{running.process.pid}/task").glob("*/stat")
        return {task.read_text().rpartition(")")[2].split()[0] for task in tasks}

    running.signal(signal.SIGSTOP)
    wait_until(lambda: states() == {"T"}, "every thread to stop")


def test_each_bad_datagram_is_counted_by_its_cause_and_the_next_is_handled(mediator, net):
    running = mediator(BY_SOURCE | {"exporters": {"allow": ["192.0.2.1/32"]}}, host=net.mediator)
    good = udp_frame(message(1))
    bad = {
        "bad_checksum": good[:-1] + b"\xff",
        "bad_frame": good[:-1],
        "not_allowed": udp_frame(message(1), source=("192.0.2.9", 50000)),
        "too_short": udp_frame(b"\x00\x0a\x00"),
        "unknown_version": udp_frame(b"GET / HTTP/1.1\r\n\r\n"),
        "bad_length": udp_frame(message(1)[:-1]),
        "bad_set": udp_frame(ipfix(encode_set(256, bytes(range(40)))[:20])),
    }
    for frame in bad.values():
        net.send_frames(frame, good)

    stats = running.wait_for(datagrams=2 * len(bad))
    assert losses(stats) == dict.fromkeys(bad, 1)
    assert (stats["datagrams"], stats["messages"]) == (2 * len(bad), len(bad))
    assert stats["inputs"][0]["datagrams"] == 2 * len(bad)
    assert total(running.finish()) == len(bad)


def test_what_a_full_ring_drops_is_counted(mediator, net):
    running = mediator(BY_SOURCE | {"inputs": [{"xdp": {"interface": "ff1", "frames": 256}}]}, host=net.mediator)
    freeze(running)
    running.send(*[message(1)] * 1000, source=net.sender)
    running.signal(signal.SIGCONT)

    stats = running.wait_for(datagrams=1000)
    assert (stats["datagrams"], stats["messages"], losses(stats)) == (1000, 256, {"ring_full": 744})
    assert total(running.finish()) == 256


def test_what_a_full_socket_drops_is_counted(mediator):
    port = free_port()
    running = mediator(BY_SOURCE | {"inputs": [{"udp": {"listen": f"127.0.0.1:{port}", "buffer": "64KiB"}}]}, port=port)
    freeze(running)
    running.send(*[message(1)] * 1000)
    running.signal(signal.SIGCONT)

    stats = running.wait_for(datagrams=1000)
    assert 0 < stats["messages"] < 1000
    assert (stats["inputs"][0]["path"], losses(stats)) == ("udp", {"socket_full": 1000 - stats["messages"]})
    assert total(running.finish()) == stats["messages"]


@pytest.mark.parametrize("path", ["xdp", "udp"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_what_waits_at_shutdown_is_still_exported(mediator, request, path, number):
    net = request.getfixturevalue("net") if path == "xdp" else None
    running = mediator(BY_SOURCE, host=net.mediator if net else LOCAL)
    count = 5000 if net else 100
    freeze(running)
    running.send(*[message(3)] * count, source=net.sender if net else LOCAL)
    running.signal(number)
    running.stop(signal.SIGCONT)
    assert total(running.rows()) == 3 * count


def test_losses_leave_as_reliability_statistics(mediator, tmp_path):
    dropping = BY_SOURCE["rules"][0] | {"interval": "1s", "late": "drop"}
    running = mediator({"rules": [dropping], "outputs": [{"file": {"path": tmp_path / "out.ipfix"}}]})
    stale = Exporter().message({"sourceIPv4Address": "10.0.0.1", "flowEndSeconds": 9, "octetDeltaCount": 1})
    running.send(
        b"\0\7junk", b"\0\7junk", ipfix(encode_set(9, b"")), ipfix(encode_set(9, b"")), ipfix(encode_set(9, b"")), stale
    )
    running.wait_for(lambda stats: stats["rules"][0]["dropped_late_flows"])
    running.stop()
    records = parse_rows(flowfold("dump", tmp_path / "out.ipfix").stdout)
    last = [record for record in records if "intermediateProcessId" in record][-1]
    names = "ignoredDataRecordTotalCount", "lostMessageTotalCount", "lostDataSetTotalCount", "notSentFlowTotalCount"
    assert [last[name] for name in names] == [1, 2, 3, 0]
