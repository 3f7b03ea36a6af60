"""IPFIX over UDP, to real collectors and to one that is away."""

import signal
import socket
import struct

import pytest

from support import Daemon, Pmacct, free_port, need_program, run, total, wait_until
from transport.rig import HELD, PROMPT, decode, feed, flows, output, sums

FLOWS = flows(3000)


def to_port(port, rule=HELD, **settings):
    return {"rules": [rule], "outputs": [{"ipfix": {"to": f"udp://127.0.0.1:{port}"} | settings}]}


def is_bound(port):
    return run(need_program("ss"), "-Huln", f"sport = :{port}").stdout


def export_all(mediator, port, **settings):
    wait_until(lambda: is_bound(port), "the collector")
    running = mediator(to_port(port, **settings))
    feed(running, FLOWS)
    running.stop()
    wait_until(lambda: is_bound(port).split()[1] == "0", "the collector to read everything")


def listen(cleanup, port):
    collector = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    collector.bind(("127.0.0.1", port))
    collector.settimeout(20)
    return collector


@pytest.mark.parametrize("options_records", [True, False])
def test_nfcapd_accepts_the_export(tmp_path, mediator, options_records):
    (store := tmp_path / "store").mkdir()
    command = [need_program("nfcapd"), "-b", "127.0.0.1", "-p", port := free_port(), "-w", store]
    with Daemon(command, tmp_path / "nfcapd.log") as nfcapd:
        export_all(mediator, port, options_records=options_records)
        nfcapd.stop()
    lines = run("nfdump", "-R", store, "-q", "-N", "-6", "-o", "fmt:%sa %byt").stdout.splitlines()
    assert sums([{"sourceIPv4Address": line.split()[0], "octetDeltaCount": line.split()[1]} for line in lines]) == sums(
        FLOWS
    )
    assert "Bad Packets: 0" in nfcapd.log
    # It leaves options records out of its count, against RFC 7011, section 3.1.
    assert options_records or "Sequence Errors: 0" in nfcapd.log


def test_nfacctd_accepts_the_export(tmp_path, mediator):
    port = free_port()

    def collected():
        return sums([{"sourceIPv4Address": row["SRC_IP"], "octetDeltaCount": row["BYTES"]} for row in nfacctd.rows()])

    with Pmacct(tmp_path, port, "src_host", time_new="true") as nfacctd:
        export_all(mediator, port)
        wait_until(lambda: collected() == sums(FLOWS), lambda: f"nfacctd's sums:\n{nfacctd.log}")
        nfacctd.stop(signal.SIGINT, None)
    assert "expecting flow" not in nfacctd.log


def test_pacing_lets_a_small_socket_buffer_keep_up(mediator, cleanup):
    """The export is several times the collector's buffer."""
    collector = listen(cleanup, port := free_port())
    running = mediator(to_port(port, mtu=576, pace=5000))
    feed(running, some := flows(10_000, hosts=10**6))
    running.signal(signal.SIGTERM)
    datagrams = []
    collector.settimeout(0.2)
    while True:
        try:
            datagrams.append(collector.recv(65535))
        except TimeoutError:
            if running.process.poll() is not None:
                break
    assert max(map(len, datagrams)) <= 576 - 28
    assert sums(decode(b"".join(datagrams))) == sums(some)


def test_a_pace_that_falls_behind_is_logged(mediator, cleanup):
    listen(cleanup, port := free_port())
    running = mediator(to_port(port, PROMPT, pace=10))
    feed(running, flows(500, hosts=10**6))
    running.wait_for_log("raise `pace`")


def test_a_dead_collector_is_counted_and_gets_templates_when_it_returns(tmp_path, mediator, cleanup):
    config = to_port(port := free_port(), PROMPT)
    config["outputs"].append({"file": {"path": tmp_path / "rows.json"}})
    running = mediator(config)
    feed(running, flows(500))
    wait_until(lambda: total(running.rows()) == total(flows(500)), "the other output")
    dead = output(running, lambda stats: stats["dropped"].get("unreachable") == len(running.rows()))
    assert (dead["rows"], dead["connected"]) == (0, False)

    collector = listen(cleanup, port)
    feed(running, flows(30, seed=2))
    datagrams = [collector.recv(65535)]
    assert struct.unpack_from("!H", datagrams[0], 16)[0] in (2, 3)
    while sums(decode(b"".join(datagrams))) != sums(flows(30, seed=2)):
        datagrams.append(collector.recv(65535))
    output(running, lambda stats: stats["connected"])
