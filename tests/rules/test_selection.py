"""`match`, chains, `passthrough`, `top` and de-duplication."""

import os

import pytest

from rules.flows import DESTINATION, FLOWS, OCTETS, PORT, PROTOCOL, SOURCE, columns, flow, ipfix_file, series
from support import Exporter, aggregate, pcap, total, udp_frame


@pytest.mark.parametrize(
    ("field", "pattern", "taken", "left"),
    [
        (PORT, [80, "8000-8099"], [80, 8000, 8099], [79, 7999, 8100]),
        (PORT, "any", [0, 65535], []),
        (PORT, {"not": [80, 443]}, [0, 81], [80, 443]),
        (PORT, {"is": "1-1023", "not": 22}, [1, 1023], [22, 1024]),
        (PORT, ["<10", ">=60000"], [9, 60000], [10, 59999]),
        (PORT, {"min": 5, "max": 6}, [5, 6], [4, 7]),
        (PROTOCOL, ["TCP", "icmpv6"], [6, 58], [17]),
        ("flowDirection", "egress", [1], [0]),
        ("tcpControlBits", 2, [2], [0x12]),
        ("tcpControlBits", "syn", [2, 0x12], [0x10]),
        ("tcpControlBits", {"set": "syn", "clear": ["ack", "rst"]}, [2, 0x42], [0x12, 6, 0]),
        ("tcpControlBits", ["syn+fin", "0/0x3f"], [3, 0, 0x40], [1, 2]),
        (SOURCE, ["192.0.2.0/25", "10.0.0.1"], ["192.0.2.127", "10.0.0.1"], ["192.0.2.128", "10.0.0.2"]),
        (SOURCE, "0.0.0.0/0", ["0.0.0.0", "255.255.255.255"], []),
        ("sourceIPv6Address", {"not": "2001:db8::/65"}, ["2001:db8:0:0:8000::", "::"], ["2001:db8::7fff:0:0:1"]),
        ("sourceMacAddress", "00:00:5e:00:00:00/ff:ff:ff:00:00:00", ["00:00:5e:00:53:01"], ["02:00:5e:00:53:01"]),
        ("applicationName", ["web", "a longer name"], ["web", "a longer name"], ["Web", "webs", "a longer", ""]),
        ("applicationId", "03:00:00:50", [b"\3\0\0\x50"], [b"\3\0\0\x50\0", b"\3\0\0\x51"]),
        ("mibObjectValueInteger", "-5..2", [-5, 0, 2], [-6, 3]),
        ("absoluteError", ">-0.5", [-0.25, 1.0], [-0.5, -2.0]),
        ("dot1qDEI", True, [True], [False]),
        ("observationTimeSeconds", {"min": "2013-09-01T09:00:00Z"}, ["2013-09-01T09:00:00Z"], ["2013-09-01T08:59:59Z"]),
    ],
    ids=str,
)
def test_match(fold, field, pattern, taken, left):
    flows = [flow(octets=1 << bit, **{field: value}) for bit, value in enumerate(taken + left)]
    lacking = flow(octets=1 << 20)
    assert total(fold([*flows, lacking], match={field: pattern})) == (1 << len(taken)) - 1


def test_a_prefix_takes_only_its_own_ip_version(fold):
    flows = [flow(octets=1, **{SOURCE: "192.0.2.1"}), flow(octets=2, sourceIPv6Address="::ffff:192.0.2.1")]
    assert [total(fold(flows, match={"sourceIPAddress": prefix})) for prefix in ("0.0.0.0/0", "::/0")] == [1, 2]


def test_a_tree_of_rules(fold):
    rules = [
        {"name": "leaf", "after": "udp"},
        {"name": "web", "match": {PORT: 443}},
        {"name": "udp", "after": "web", "match": {PROTOCOL: "udp"}},
        {"name": "not-web", "after": "web"},
        {"name": "all"},
    ]
    kinds = [(443, 17, 1), (53, 17, 2), (22, 6, 4)]
    flows = [flow(octets=octets, **{PORT: port, PROTOCOL: protocol}) for port, protocol, octets in kinds]
    assert dict(columns(fold(flows, {"rules": rules}), "rule", OCTETS)) == {
        "web": 1,
        "udp": 2,
        "leaf": 4,
        "not-web": 6,
        "all": 7,
    }


def test_a_flow_that_lacks_a_key_goes_on_down_the_chain(fold):
    rules = [{"name": "ports", "keys": [PORT]}, {"name": "rest", "after": "ports"}]
    rows = fold([flow(octets=1, **{PORT: 1}), flow(octets=2)], {"rules": rules})
    assert columns(rows, "rule", OCTETS) == [("ports", 1), ("rest", 2)]


def test_passthrough_keeps_every_flow_and_every_field(fold):
    detail = {PORT: 22, SOURCE: "192.0.2.1", "userName": "root", "vlanId": 7}
    rules = [{"name": "ssh", "passthrough": True, "match": {PORT: 22}}, {"name": "rest", "after": "ssh"}]
    rows = fold([flow(1, 2, 5, **detail), flow(1, 2, 5, **detail), flow(octets=9, **{PORT: 80})], {"rules": rules})
    assert series([row for row in rows if row["rule"] == "ssh"], OCTETS, *detail) == [(1, 5, *detail.values())] * 2
    assert total(rows) == 19


def test_top_folds_the_rest_into_one_row_for_each_interval(fold):
    flows = [
        flow(0, 1, octets, **{PORT: port, "vlanId": port % 2})
        for port, octets in ((1, 5), (2, 30), (3, 20), (1, 20), (4, 1), (5, 2))
    ]
    values = [FLOWS, OCTETS, {"max": OCTETS}, {"distinct": "vlanId", "as": "vlans"}]
    rows = fold(
        [*flows, flow(60, **{PORT: 9})], interval="1m", keys=[PORT], values=values, top={"count": 2, "by": OCTETS}
    )
    assert series(rows, PORT, OCTETS, FLOWS, "maxOctetDeltaCount", "vlans") == [
        (0, None, 23, 3, 20, 2),
        (0, 1, 25, 2, 20, 1),
        (0, 2, 30, 1, 30, 1),
        (60, 9, 1, 1, 1, 0),
    ]


def test_top_breaks_ties_the_same_way_on_any_number_of_shards(fold):
    rows = fold([flow(**{PORT: port}) for port in range(500)], keys=[PORT], top=3)
    assert columns(rows, PORT, OCTETS, "remainderRows") == [(None, 497, 497), (0, 1, None), (1, 1, None), (2, 1, None)]


def sighting(start=0, end=10, octets=100, port=80):
    five_tuple = {SOURCE: "10.0.0.1", DESTINATION: "10.0.0.2", "sourceTransportPort": 9, PORT: port, PROTOCOL: 6}
    return flow(start, end, octets, **five_tuple)


def test_a_flow_is_counted_at_the_first_point_that_reports_it(tmp_path):
    reports = [
        (1, sighting(0, 10, 1)),
        (2, sighting(0.002, 10.002, 2)),
        (1, sighting(10, 20, 4)),
        (2, sighting(10, 20, 8)),
        (2, sighting(octets=16, port=443)),
        (2, sighting(100, 110, 32)),
        (1, flow(octets=64)),
        (2, flow(octets=128)),
    ]
    capture = pcap(udp_frame(Exporter().message(report), (f"192.0.2.{router}", 50000)) for router, report in reports)
    config = {"deduplicate": {"window": "30s"}, "rules": [{"keys": ["exporterIPv4Address"]}]}
    rows, stats = aggregate(tmp_path, config, capture)
    assert columns(rows, "exporterIPv4Address", OCTETS) == [("192.0.2.1", 1 + 4 + 64), ("192.0.2.2", 16 + 32 + 128)]
    assert stats["events"]["duplicate_flows"] == 2


def test_duplicates_are_found_across_threads(tmp_path):
    files = [ipfix_file([sighting(port=port) for port in range(2000)], domain) for domain in range(1, 5)]
    rows, stats = aggregate(tmp_path, {"deduplicate": True, "rules": [{}]}, *files, options=["--threads", 4])
    assert (total(rows, FLOWS), stats["events"]["duplicate_flows"]) == (2000, 6000)


def test_duplicates_are_found_across_shards(mediator, cleanup):
    cpu = min(os.sched_getaffinity(0))
    running = mediator({"deduplicate": True, "workers": {"cpus": [cpu] * 3}, "rules": [{}]})
    for domain in range(12):
        message = Exporter(domain).message(*(sighting(port=port) for port in range(20)))
        cleanup.enter_context(running.host.socket()).sendto(message, ("127.0.0.1", running.port))
    running.wait_for(flow_records=240)
    assert total(running.finish(), FLOWS) == 20


def test_what_de_duplication_forgets_is_counted_and_never_lost(tmp_path):
    flows = ipfix_file([sighting(port=port) for port in range(10_000)])
    rows, stats = aggregate(tmp_path, {"deduplicate": {"memory": "64KiB"}, "rules": [{}]}, flows)
    assert total(rows, FLOWS) == 10_000
    assert stats["events"]["forgotten_flows"] > 9000


def test_passthrough_scales_every_counter_and_keeps_those_that_it_did_not_use(fold):
    sent = flow(1, 2, 5, samplingInterval=100, layer2OctetDeltaCount=19, responderOctets=3)
    (row,) = fold([sent], {"rules": [{"passthrough": True}]})
    assert [row.get(name) for name in (OCTETS, "layer2OctetDeltaCount", "responderOctets")] == [500, 1900, 300]
    assert "samplingInterval" not in row
