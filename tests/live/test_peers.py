"""A real exporter ahead of the mediator, and real collectors and decoders behind it."""

import json
import random
import re
import socket
import time
from collections import Counter
from contextlib import suppress

import pytest

from live.flows import COUNTERS, generate, kernel_datagrams
from support import Daemon, free_port, need_program, pcap, run, udp_frame, wait_until

LINK_HEADER = 14


def packets():
    """A capture of the last few seconds, and the octets and packets of each source in it."""
    draw, frames, octets, counts, began = random.Random(1), [], Counter(), Counter(), time.time() - 10
    for number in range(3000):
        source = f"10.1.0.{draw.randint(1, 40)}"
        frame = udp_frame(bytes(draw.randint(20, 1400)), (source, draw.randint(2000, 2010)), ("10.2.0.1", 53))
        frames.append((began + number / 1000, frame))
        octets[source] += len(frame) - LINK_HEADER
        counts[source] += 1
    return pcap(frames), {source: (octets[source], counts[source]) for source in octets}


@pytest.mark.parametrize("version", [10, 9, 5])
def test_softflowd_in_and_nfcapd_out_agree_with_the_packets(mediator, net, tmp_path, cleanup, version):
    capture, expected = packets()
    (tmp_path / "packets.pcap").write_bytes(capture)
    (store := tmp_path / "nfcapd").mkdir()
    command = [*net.sender.prefix, need_program("nfcapd"), "-b", "192.0.2.1", "-p", 9995, "-w", store]
    collector = cleanup.enter_context(Daemon(command, tmp_path / "nfcapd.log"))

    def collectors_socket():
        return net.sender.run("ss", "-Huln", "sport = :9995").stdout.split()

    wait_until(collectors_socket, "nfcapd to listen")
    rule = {"name": "sources", "interval": "1m", "keys": ["sourceIPv4Address"], "values": COUNTERS[:2]}
    running = mediator({"rules": [rule], "outputs": [{"ipfix": {"to": "udp://192.0.2.1:9995"}}]}, host=net.mediator)

    softflowd = [need_program("softflowd"), "-d", "-r", "packets.pcap", "-v", version, "-n", "192.0.2.2:4739"]
    said = net.sender.run(*softflowd, "-p", "pid", "-c", "control", cwd=tmp_path)
    exported = re.search(r"Flows exported: \d+ \((\d+) records\)", said.stdout + said.stderr)
    running.wait_for(flow_records=int(exported[1]))
    assert kernel_datagrams(net.mediator) == 0
    running.stop()
    wait_until(lambda: collectors_socket()[1] == "0", "nfcapd to read its socket")
    collector.stop()

    lines = run(need_program("nfdump"), "-R", store, "-A", "srcip", "-q", "-N", "-o", "fmt:%sa %byt %pkt").stdout
    found = {source: (int(octets), int(count)) for source, octets, count in map(str.split, lines.splitlines())}
    assert found == expected


@pytest.fixture
def export(mediator, cleanup):
    """The datagrams that a mediator with two rules sends to a collector, and the totals that went in."""
    collector = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    collector.bind(("127.0.0.1", free_port()))
    collector.setblocking(False)
    masked = {"field": "sourceIPAddress", "mask": {"v4": 24, "v6": 48}}
    rules = [
        {"name": "networks", "interval": "1m", "keys": [masked], "values": COUNTERS},
        {"name": "services", "interval": "none", "keys": ["destinationTransportPort"], "values": COUNTERS},
    ]
    running = mediator(
        {"rules": rules, "outputs": [{"ipfix": {"to": f"udp://127.0.0.1:{collector.getsockname()[1]}"}}]}
    )
    sent = generate(f"udp://127.0.0.1:{running.port}", "-n", 2000, "--hosts", 150, "--ipv6", 0.5, "--rate", 20_000)
    running.wait_for(flow_records=2000)
    running.stop()

    datagrams = []
    with suppress(BlockingIOError):
        while True:
            datagrams.append(collector.recv(65536))
    assert max(map(len, datagrams)) <= 1500 - 28
    return datagrams, sent


def test_tshark_reads_the_export_without_complaint(export, tmp_path):
    datagrams, sent = export
    (path := tmp_path / "export.pcap").write_bytes(pcap(map(udp_frame, datagrams)))
    fields = ["-e", "cflow.octets", "-e", "_ws.expert.message", "-e", "_ws.malformed"]
    frames = [
        frame["_source"]["layers"]
        for frame in json.loads(run(need_program("tshark"), "-r", path, "-Tjson", *fields).stdout)
    ]
    assert {name for frame in frames for name in frame} == {"cflow.octets"}, frames
    assert sum(int(octets) for frame in frames for octets in frame.get("cflow.octets", [])) == 2 * sent["octets"]


def test_ipfixdump_reads_the_export_without_complaint(export, tmp_path):
    datagrams, sent = export
    (path := tmp_path / "export.ipfix").write_bytes(b"".join(datagrams))
    done = run(need_program("ipfixDump"), "--rfc5610", "--in", path)
    assert done.stderr == ""
    assert sum(map(int, re.findall(r"\boctetDeltaCount : (\d+)", done.stdout))) == 2 * sent["octets"]
