"""What devices do to the formats, NetFlow v9 and v5 included."""

import struct

import pytest

from exporters.folding import EXPORTED, FLOWS, OCTETS, PACKETS, capture, case, counted, fold, record, rule, tuples
from support import VARIABLE, Template, aggregate, encode_set, flowfold, ipfix, netflow5, netflow9, parse_rows

RECORD = FLOWS.record((6, 100, 1))
DATA = encode_set(256, RECORD)
PORTS = struct.pack("!BHHHH", 3, 7, 2, 8080, 8443)


def around(fields: dict):
    """A flow of 100 octets with these fields between its key and its counter."""
    return record({"protocolIdentifier": 6, **fields, OCTETS: 100})


def with_count(message: bytes, count: int) -> bytes:
    return message[:2] + count.to_bytes(2) + message[4:]


@pytest.mark.parametrize(
    "message",
    [
        case("v9 count of zero", with_count(netflow9(FLOWS, DATA), 0)),
        case("v9 count too high", with_count(netflow9(FLOWS, DATA), 999)),
        case("long padding", ipfix(FLOWS, encode_set(256, RECORD + bytes(len(RECORD) - 1)))),
        case("padding that is not zero", netflow9(FLOWS, encode_set(256, RECORD + b"\xff\xee\xdd"))),
        case("padded template set", ipfix(encode_set(2, FLOWS.definition()[4:] + bytes(12)), DATA)),
        case("zeros after the last v9 set", netflow9(FLOWS, DATA) + bytes(301)),
        case("zeros after the last IPFIX set", ipfix(FLOWS, DATA, bytes(40))),
        case("zeros after the IPFIX message", ipfix(FLOWS, DATA) + bytes(9)),
        case("empty sets", ipfix(encode_set(2, b""), FLOWS, encode_set(256, b""), encode_set(999, b""), DATA)),
        case("zero-length field", netflow9(*around({("ingressInterface", 0): b""}))),
        case("variable length in v9", netflow9(*around({("interfaceName", VARIABLE): "xe-0/0/1"}))),
        case("three-octet length", ipfix(*around({"interfaceDescription": "x" * 700}))),
        case("v9 type above 32767", netflow9(*around({(f"0/{0x8000 + 1}", 4): 77}))),
        case("enterprise element with a counter's id", ipfix(*around({("9/1", 4): 77}))),
        case("repeated element", ipfix(*record({"protocolIdentifier": 6, OCTETS: 100, (OCTETS, 4): 77}))),
        case("reduced size", ipfix(*record({"protocolIdentifier": 6, (OCTETS, 3): 100}))),
        case("basic list", ipfix(*around({"basicList": PORTS}))),
        case(
            "list of flows",
            ipfix(
                Template(300, "protocolIdentifier", OCTETS, PACKETS), *around({"subTemplateList": b"\3\1\x2c" + RECORD})
            ),
        ),
    ],
)
def test_one_flow_is_read_and_nothing_is_lost(tmp_path, message):
    rows, stats = fold(tmp_path, message)
    assert (rows, stats["flow_records"], counted(stats["lost"]), counted(stats["lost_sets"])) == ([(6, 100)], 1, {}, {})


def test_a_zero_length_field_is_absent(tmp_path):
    rows, stats = fold(tmp_path, ipfix(*around({("ingressInterface", 0): b""})), keys=["ingressInterface"])
    assert (rows, stats["events"]["unmatched_flows"]) == ([], 1)


def test_options_with_a_zero_length_scope_count(tmp_path):
    options = record({("0/1", 0): b"", "samplingInterval": 10}, 300, scope=1)
    rows, stats = fold(tmp_path, netflow9(*options, FLOWS, DATA))
    assert (rows, stats["options_records"]) == ([(6, 1000)], 1)


def test_dump_shows_a_list(tmp_path):
    (tmp_path / "in").write_bytes(ipfix(*around({"basicList": PORTS})))
    [row] = parse_rows(flowfold("dump", tmp_path / "in").stdout)
    assert row[OCTETS] == 100
    assert all(word in str(row["basicList"]) for word in ("sourceTransportPort", "8080", "8443"))


def test_a_message_of_65535_octets(tmp_path):
    count, spare = divmod(65535 - len(ipfix(FLOWS, encode_set(256, b""))), len(RECORD))
    message = ipfix(FLOWS, encode_set(256, RECORD * count + bytes(spare)))
    assert len(message) == 65535
    assert tuples(aggregate(tmp_path, {"rules": [rule()]}, message * 2)[0]) == [(6, 200 * count)]


def test_every_field_of_netflow_v5(tmp_path):
    keys = {
        **{"sourceIPv4Address": "10.0.0.1", "destinationIPv4Address": "10.0.0.2", "ipNextHopIPv4Address": "10.0.0.3"},
        **{"ingressInterface": 4, "egressInterface": 5, "sourceTransportPort": 6, "destinationTransportPort": 7},
        **{"tcpControlBits": 8, "protocolIdentifier": 9, "ipClassOfService": 10, "bgpSourceAsNumber": 11},
        **{"bgpDestinationAsNumber": 12, "sourceIPv4PrefixLength": 13, "destinationIPv4PrefixLength": 14},
    }
    sent = keys | {OCTETS: 4_000_000_000, PACKETS: 16, "flowStartSysUpTime": 1000, "flowEndSysUpTime": 8500}
    config = {"rules": [rule(list(keys), [OCTETS, PACKETS]) | {"name": "v5", "interval": "span"}]}
    rows, _ = aggregate(tmp_path, config, capture(netflow5(sent, sent, export_time=EXPORTED, uptime=10_000)))
    times = {"flowStartMilliseconds": "2024-03-01T11:59:51.000Z", "flowEndMilliseconds": "2024-03-01T11:59:58.500Z"}
    assert rows == [{"rule": "v5", **times, **keys, OCTETS: 8_000_000_000, PACKETS: 32}]


@pytest.mark.parametrize("path", ["udp", "xdp"])
def test_three_versions_share_a_port(mediator, request, path):
    net = request.getfixturevalue("net") if path == "xdp" else None
    running = mediator({"rules": [rule()]}, **({"host": net.mediator} if net else {}))
    datagrams = [ipfix(FLOWS, DATA), netflow9(FLOWS, DATA), netflow5({"protocolIdentifier": 6, OCTETS: 7})]
    running.send(*datagrams, **({"source": net.sender} if net else {}))
    stats = running.wait_for(flow_records=3)
    assert stats["inputs"][0]["path"].startswith(path)
    assert [exporter["versions"] for exporter in stats["exporters"]] == [[5, 9, 10]]
    assert tuples(running.finish()) == [(6, 207)]
