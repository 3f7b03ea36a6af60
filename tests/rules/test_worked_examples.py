"""The examples of RFC 7015 and of draft-dressler-ipfix-aggregation-04 come out as printed."""

from rules.flows import DESTINATION, END, OCTETS, PACKETS, PORT, SOURCE, START, columns, flow, series

# Figure 10: start and end in minutes and seconds after 9:00, source, destination, its port, octets.
FIGURE_10 = """
00:00.138 00:00.138 192.0.2.2   192.0.2.131     53   119
00:03.246 00:03.246 192.0.2.2   192.0.2.131     53    83
00:00.478 00:03.486 192.0.2.2   198.51.100.2   443  1637
00:07.172 00:07.172 192.0.2.3   192.0.2.131     53   111
00:07.309 00:14.861 192.0.2.3   198.51.100.67   80 16838
00:03.556 00:19.876 192.0.2.2   198.51.100.68   80 11538
00:25.210 00:25.210 192.0.2.3   192.0.2.131     53   119
00:26.358 00:30.198 192.0.2.3   198.51.100.133  80  2973
00:29.213 01:00.061 192.0.2.4   198.51.100.2   443  8350
04:00.207 04:04.431 203.0.113.3 198.51.100.133  80   778
03:59.624 04:06.984 203.0.113.3 198.51.100.3    80   883
00:30.532 06:15.402 192.0.2.2   198.51.100.2    80 15420
06:56.813 06:59.821 203.0.113.3 198.51.100.2   443  1637
06:30.565 07:00.261 203.0.113.3 198.51.100.133  80   561
06:55.160 07:05.208 192.0.2.2   198.51.100.2   443  1899
06:49.322 07:05.322 192.0.2.3   198.51.100.3    80  1284
07:05.849 07:09.625 203.0.113.3 198.51.100.4    80  2670
10:45.161 10:45.161 192.0.2.4   192.0.2.131     53    75
10:45.209 11:01.465 192.0.2.4   198.51.100.68   80  3374
10:57.094 11:00.614 192.0.2.4   198.51.100.67   80   138
10:59.770 11:02.842 192.0.2.3   198.51.100.69  443  2325
02:18.390 13:46.598 203.0.113.3 198.51.100.17   80 11200
13:53.933 14:06.605 192.0.2.2   198.51.100.3    80  2869
13:02.864 14:08.720 192.0.2.3   198.51.100.4    80 18289
"""
FLOWS = [
    flow(
        f"2013-09-01T09:{start}Z",
        f"2013-09-01T09:{end}Z",
        int(octets),
        **{SOURCE: source, DESTINATION: to, PORT: int(port)},
    )
    for start, end, source, to, port, octets in map(str.split, FIGURE_10.strip().splitlines())
]


def test_time_series_per_source_is_figure_16(fold):
    rows = fold(FLOWS, name="per-source", interval="5m", keys=[SOURCE], values=[OCTETS])
    assert series(rows, SOURCE, OCTETS) == [
        *((0, "192.0.2.2", 28797), (0, "192.0.2.3", 20041), (0, "192.0.2.4", 8350), (0, "203.0.113.3", 12861)),
        *((300, "192.0.2.2", 1899), (300, "192.0.2.3", 1284), (300, "203.0.113.3", 4868)),
        *((600, "192.0.2.2", 2869), (600, "192.0.2.3", 20614), (600, "192.0.2.4", 3587)),
    ]
    assert {tuple(row) for row in rows} == {("rule", START, END, SOURCE, OCTETS)}


def test_traffic_matrix_is_figure_22(fold, tmp_path):
    figure_17 = "192.0.2.0/25,64496\n192.0.2.128/25,64497\n198.51.100.0/24,64498\n203.0.113.0/24,64499\n"
    (tmp_path / "asn.csv").write_text(figure_17)
    names = {SOURCE: "bgpSourceAsNumber", DESTINATION: "bgpDestinationAsNumber"}
    keys = [{"field": field, "map": "asn", "as": name, "default": 0} for field, name in names.items()]
    rows = fold(FLOWS, {"maps": {"asn": {"file": "asn.csv"}}}, interval="1h", keys=keys, values=[OCTETS])
    hour = ("2013-09-01T09:00:00.000Z", "2013-09-01T10:00:00.000Z")
    assert columns(rows, START, END, *names.values(), OCTETS) == [
        (*hour, 64496, 64497, 507),
        (*hour, 64496, 64498, 86934),
        (*hour, 64499, 64498, 17729),
    ]


def test_distinct_sources_is_figure_25(fold):
    rows = fold(FLOWS, interval="none", keys=[DESTINATION, PORT], values=["distinctCountOfSourceIPAddress"])
    servers = [
        (2, 80, 1),
        (2, 443, 3),
        (67, 80, 2),
        (68, 80, 2),
        (133, 80, 2),
        (3, 80, 3),
        (4, 80, 2),
        (17, 80, 1),
        (69, 443, 1),
    ]
    want = [("192.0.2.131", 53, 3), *((f"198.51.100.{host}", port, count) for host, port, count in servers)]
    assert columns(rows, DESTINATION, PORT, "distinctCountOfSourceIPAddress") == sorted(want)
    assert not any(START in row or END in row for row in rows)


def test_uniform_distribution_is_figure_29(fold):
    rows = fold(FLOWS, interval="5m", distribution="uniform", keys=[SOURCE], values=[OCTETS])
    assert series(rows, SOURCE, OCTETS) == [
        *((0, "192.0.2.2", 21087), (0, "192.0.2.3", 20041), (0, "192.0.2.4", 8350), (0, "203.0.113.3", 5394)),
        *((300, "192.0.2.2", 9609), (300, "192.0.2.3", 1284), (300, "203.0.113.3", 8601)),
        *((600, "192.0.2.2", 2869), (600, "192.0.2.3", 20614), (600, "192.0.2.4", 3587), (600, "203.0.113.3", 3734)),
    ]


def test_flow_counts_of_figure_5(fold):
    counts = ["deltaFlowCount", "originalFlowsPresent"]
    rows = fold([flow(30, 270), flow(150, 390), flow(180, 840)], interval="5m", keys=[], values=counts)
    assert series(rows, *counts) == [(0, 3, 3), (300, 0, 2), (600, 0, 1)]


def test_the_drafts_rule_chain_gives_tables_6_and_7(fold):
    table_5 = [(1, 101, 80), (2, 102, 110), (3, 103, 80), (101, 1, 80), (102, 2, 80)]
    flows = [{SOURCE: f"192.0.2.{a}", DESTINATION: f"192.0.2.{b}", PORT: port, PACKETS: 10} for a, b, port in table_5]
    subnet = {"field": DESTINATION, "mask": 30}
    local = {"name": "local", "match": {DESTINATION: "192.0.2.0/28", PORT: 80}, "keys": [SOURCE, subnet]}
    other = {"name": "other", "after": "local", "match": {PORT: 80}, "keys": [{"field": SOURCE, "mask": 30}, subnet]}
    rows = fold(flows, {"rules": [rule | {"interval": "none", "values": [PACKETS]} for rule in (local, other)]})
    assert columns(rows, "rule", SOURCE, DESTINATION, PACKETS) == [
        ("local", "192.0.2.101", "192.0.2.0", 10),
        ("local", "192.0.2.102", "192.0.2.0", 10),
        ("other", "192.0.2.0", "192.0.2.100", 20),
    ]
    assert fold.stats["events"]["unmatched_flows"] == 1
