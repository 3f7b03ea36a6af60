"""Writes small valid inputs into fuzz/corpus, for the fuzzers to start from."""

import gzip
import struct
from pathlib import Path
from typing import Any

from routes.samples import dump, session
from support import Template, fragments, ipfix, netflow5, netflow9, pcap, run, sflow, udp_frame

NOW = 1_700_000_000
Fields = dict[Any, Any]

PORTS: Fields = {"protocolIdentifier": 6, "sourceTransportPort": 40000, "destinationTransportPort": 443}
V4: Fields = {"sourceIPv4Address": "10.0.0.1", "destinationIPv4Address": "192.0.2.9"} | PORTS
V6: Fields = {"sourceIPv6Address": "2001:db8::1", "destinationIPv6Address": "2001:db8::2"} | PORTS
COUNTS: Fields = {("octetDeltaCount", 4): 1500, "packetDeltaCount": 3, "tcpControlBits": 0x12}
TIMES: Fields = {"flowStartMilliseconds": NOW * 1000 - 150_000, "flowEndMilliseconds": NOW * 1000 - 10}
UPTIMES: Fields = {"flowStartSysUpTime": 1000, "flowEndSysUpTime": 90_000}

FLOWS: list[Fields] = [
    V4 | COUNTS | TIMES | {"ingressInterface": 3, "bgpSourceAsNumber": 0},
    V6 | COUNTS | UPTIMES | {"selectorId": 1, "interfaceName": "xe-0/0/0"},
    V4 | V6 | COUNTS | {"flowStartNanoseconds": 3_908_988_700 << 32, "flowDurationMilliseconds": 5, "ipVersion": 6},
    V4 | COUNTS | {"reverseOctetDeltaCount": 9, "reversePacketDeltaCount": 1, "flowStartDeltaMicroseconds": 7},
    V4 | {"initiatorOctets": 1, "responderOctets": 2, "initiatorPackets": 3, "observationTimeSeconds": NOW},
    V4 | TIMES | {"octetTotalCount": 800, "packetTotalCount": 8, "samplingProbability": 0.01},
    V4 | COUNTS | {"postOctetDeltaCount": 5, "originalFlowsPresent": 2, "deltaFlowCount": 2, "flowEndSeconds": NOW},
    V4 | TIMES | {"flowId": 7, "firewallEvent": 5, "initiatorOctets": 1, "responderOctets": 2},
    V4 | TIMES | {("octetTotalCount", 4): 2**32 - 9, "selectionSequenceId": 1, "flowActiveTimeout": 60},
    V4 | COUNTS | UPTIMES | {"flowDirection": 1, "ingressInterface": 3, "egressInterface": 4, "lineCardId": 1},
    V4 | COUNTS | {"exporterIPv4Address": "192.0.2.7", "samplingInterval": 0xE8030000},
    {"dataLinkFrameSize": 99, "dataLinkFrameSection": udp_frame(b"sampled", vlans=[7])},
    V4 | COUNTS | {("32473/2000", 4): 7, "basicList": b"\3\0\7\0\2\0\x50", "subTemplateMultiList": b"\3\1\0\0\4"},
]
OPTIONS: list[Fields] = [
    {"selectorId": 1, "samplingPacketInterval": 1, "samplingPacketSpace": 99},
    {"meteringProcessId": 1, "systemInitTimeMilliseconds": NOW * 1000 - 100_000, "samplingInterval": 10},
    {"selectionSequenceId": 1, "selectorId": 1, ("selectorId", 4): 2},
    {"ingressInterface": 3, "selectorAlgorithm": 3, "samplingSize": 1, "samplingPopulation": 9, "flowActiveTimeout": 9},
    {"lineCardId": 1, "exporterIPv4Address": "192.0.2.7", "samplingFlowInterval": 1, "samplingFlowSpacing": 19},
    {
        "privateEnterpriseNumber": 32473,
        "informationElementId": 2000,
        "informationElementDataType": 3,
        "informationElementName": "vendor",
    },
]


def sets(fields: Fields, template_id: int, scope: int = 0) -> list[Template | bytes]:
    template = Template(template_id, *fields, scope=scope)
    return [template, template.data(list(fields.values()), list(fields.values()))]


def conversations() -> list[list[bytes]]:
    """Each is the datagrams of one exporter."""
    found = [[netflow5(V4 | UPTIMES | {"octetDeltaCount": 9}, export_time=NOW, uptime=100_000, sampling=10)]]
    found += [[struct.pack("!HHII", version, 1, 9, NOW) + bytes(range(64))] for version in (1, 7)]
    for number, flow in enumerate(FLOWS):
        options, (template, data) = sets(OPTIONS[number % len(OPTIONS)], 300, scope=1), sets(flow, 256)
        found.append([ipfix(*parts, export_time=NOW) for parts in ([data], options, [template, data])])
        found.append([netflow9(*options, template, data, export_time=NOW, uptime=100_000)])
    return found


def pcapng(frame: bytes) -> bytes:
    def block(kind: int, body: bytes) -> bytes:
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = block(1, struct.pack("<HHIHHIHH", 1, 0, 0, 9, 1, 9, 0, 0))
    packet = block(6, struct.pack("<5I", 0, 1 << 28, 0, len(frame), len(frame)) + frame)
    return section + interface + packet + block(3, struct.pack("<I", len(frame)) + frame)


def captures(message: bytes) -> list[bytes]:
    six = ("2001:db8::1", 9), ("2001:db8::2", 4739)
    frame = udp_frame(message)
    plain = pcap([frame, udp_frame(message, *six, vlans=[1, 2])])
    links = {0: b"\2\0\0\0", 101: b"", 113: bytes(14) + b"\x08\0", 276: b"\x08\0" + bytes(18)}
    return [
        *(message * 2, plain, gzip.compress(plain), run("zstd", input=plain, text=False).stdout, pcapng(frame)),
        *(pcap(fragments(message, size=64)), pcap(fragments(message, *six, size=64)[::-1])),
        *(pcap([head + frame[14:]], link) for link, head in links.items()),
    ]


def sflow_datagrams() -> list[bytes]:
    six = udp_frame(bytes(40), ("2001:db8::1", 9), ("2001:db8::2", 53), vlans=[1, 2])
    routes = sflow.switch(1, 2), sflow.router("10.0.0.1", 8, 24), sflow.gateway("2001:db8::9", 1, 2, 3, [4, 5])
    fields = sflow.structure(2, bytes(24)), sflow.structure(3, bytes(32)), sflow.structure(4, bytes(56))
    samples = [
        sflow.sample(sflow.header(udp_frame(bytes(40))), rate=100, drops=1),
        sflow.sample(sflow.header(six), *routes, expanded=True),
        sflow.sample(*fields),
        sflow.structure(2, bytes(12)),
    ]
    return [sflow.datagram(*samples), sflow.datagram(*samples[:2], agent="2001:db8::7") * 2]


talks = [*conversations(), sflow_datagrams()]
seeds = {
    "messages": [b"".join(talk) for talk in talks],
    "sflow": sflow_datagrams(),
    "capture": captures(talks[1][-1]),
    "routes": [b"\0" + session(), b"\2" + session(), b"\1" + dump()],
    # Before each datagram: an octet that says how it arrives, and its length.
    "aggregate": [
        b"".join(struct.pack("!BH", how, len(each)) + each for each in talk) for talk in talks for how in (0, 1)
    ],
}
for target, inputs in seeds.items():
    folder = Path(__file__).parent / "corpus" / target
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(inputs):
        (folder / f"seed-{number}").write_bytes(seed)
