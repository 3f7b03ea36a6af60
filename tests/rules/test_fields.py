"""Derived fields, maps of several key columns, and the junctions and ranges of `match`."""

import json

import pytest
import yaml

from rules.flows import DESTINATION, OCTETS, PORT, PROTOCOL, SOURCE, columns, flow, ipfix_file
from support import aggregate, flowfold, write_config

ROUTER, INTERFACE = "exporterIPv4Address", "ingressInterface"
A, B = "192.0.2.21", "192.0.2.22"
LINKS = [(A, 7), (A, 8), (B, 7), (B, 8), (B, 9), ("198.51.100.1", 7)]
FLOWS = [flow(octets=10**at, **{ROUTER: router, INTERFACE: link}) for at, (router, link) in enumerate(LINKS)]
ROLE = {"field": ["exporterIPAddress", INTERFACE], "map": "ports"}
ROLES = [("customer", 100), ("peer", 1000), ("transit", 1)]
NAMED = {"key_column": ["router", "ifindex"], "value_column": "role"}


def with_ports(tmp_path, text, **settings):
    (tmp_path / "ports.csv").write_text(text)
    return {"maps": {"ports": {"file": "ports.csv", **settings}}, "fields": {"role": ROLE}}


def refusal(tmp_path, config):
    return flowfold("check", "-c", write_config(tmp_path, config), code=2).stderr


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (f"router,ifindex,role\n{A},7,transit\n{B},7,customer\n{B},8,peer\n", NAMED),
        (f"Links\r\n\r\nRole;note;IfIndex;Router\r\ntransit;x;7;{A}\r\ncustomer;;7;{B}\r\npeer;y;8.0;{B}\r\n", NAMED),
        (f"{A}\t7\ttransit\n{B}\t7\tcustomer\n{B}\t8\tpeer\n", {}),
        (f"7,{A},transit\n7,{B},customer\n8,{B},peer\n", {"key_column": [2, 1]}),
    ],
    ids=["plain", "from a spreadsheet", "without a header", "by numbers"],
)
def test_a_map_has_several_key_columns(fold, tmp_path, text, settings):
    rows = fold(FLOWS, with_ports(tmp_path, text, **settings), keys=["role"])
    assert columns(rows, "role", OCTETS) == ROLES
    assert fold.stats["rules"][0]["flows_without_key"] == {"role": 3}


def test_a_wider_entry_serves_where_the_narrower_router_lacks_the_interface(fold):
    entries = {f"{A}, 7": "own", "192.0.2.0/24, 7-8": "site", "192.0.2.0/24, 8": "site, 8", "0.0.0.0/0, 0-99": "any"}
    rows = fold(FLOWS, {"maps": {"ports": {"entries": entries}}}, keys=[ROLE | {"as": "role"}])
    assert columns(rows, "role", OCTETS) == [("any", 110_000), ("own", 1), ("site", 100), ("site, 8", 1010)]


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        (f"router,ifindex,role\n{A},7,a\n{A},7,b\n", NAMED, "ports.csv:3: this key repeats"),
        (f"router,ifindex,role\n{A},,a\n", NAMED, "ports.csv:2: this row lacks the part of its key in column 2"),
        (f"router,ifindex,role\n{A},7,a\n{A},xe-0,a\n", NAMED, "ports.csv:3: `xe-0` is not a whole number"),
        (f"router,ifindex,role\n{A},7,a\n", {}, "list their columns in `key_column`"),
        (f"router,ifindex,role\n{A},7,a\n", {"key_column": "router"}, "has 1 column, and the key 2 fields"),
    ],
)
def test_a_bad_map_of_several_columns_is_refused(tmp_path, text, settings, cause):
    assert cause in refusal(tmp_path, with_ports(tmp_path, text, **settings) | {"rules": [{"keys": ["role"]}]})


def test_a_field_serves_match_keys_values_and_other_fields(fold, tmp_path):
    config = with_ports(tmp_path, f"{A},7,transit\n{B},7,customer\n{B},8,peer\n")
    config["maps"]["price"] = {"entries": {"transit": 30, "peer": 2}}
    config["fields"]["price"] = {"field": "role", "map": "price", "default": 0}
    values = [OCTETS, {"sum": "price"}, {"distinct": "role"}, {"max": "price"}, {"last": "role"}]
    rows = fold(FLOWS, config, match={"role": {"not": "customer"}, "price": ">1"}, keys=[], values=values)
    names = [OCTETS, "sumPrice", "distinctCountOfRole", "maxPrice", "lastRole"]
    assert columns(rows, *names) == [(1001, 32, 2, 30, "transit")]
    rows = fold(
        FLOWS, config, keys=[{"field": "role", "default": "none", "as": "link"}, {"field": "price", "bucket": 10}]
    )
    assert columns(rows, "link", "price", OCTETS) == [
        ("customer", 0, 100),
        ("none", 0, 110_010),
        ("peer", 0, 1000),
        ("transit", 30, 1),
    ]


def test_a_field_that_is_an_address_can_be_matched_masked_and_counted(fold):
    flows = [flow(**{SOURCE: f"10.{n // 4}.{n % 4}.1"}) for n in range(8)] + [flow(sourceIPv6Address="2001:db8::1")]
    config = {"fields": {"net": "sourceIPAddress/24/48"}}
    rows = fold(flows, config, match={"net": {"not": "10.0.0.0"}}, keys=["net/16/32"], values=[{"distinct": "net"}])
    wanted = [("10.0.0.0", 16, 3), ("10.1.0.0", 16, 4), ("2001:db8::", 32, 1)]
    assert columns(rows, "net", "netPrefixLength", "distinctCountOfNet") == wanted


def test_rows_with_a_field_are_aggregated_again(tmp_path):
    config = with_ports(tmp_path, f"{A},7,transit\n{B},7,customer\n{B},8,peer\n")
    config["rules"] = [{"match": {"role": ["transit", "peer"]}, "keys": ["role"]}]
    (first := tmp_path / "first.ipfix").write_bytes(ipfix_file(FLOWS))
    flowfold("aggregate", "-c", write_config(tmp_path, config), "-o", tmp_path / "rows.ipfix", first)
    assert columns(aggregate(tmp_path, config, tmp_path / "rows.ipfix")[0], "role", OCTETS) == ROLES[1:]


WEB = [
    flow(octets=1, **{SOURCE: "10.0.0.9", DESTINATION: "10.0.1.1", PORT: 80, PROTOCOL: 6}),
    flow(octets=10, **{SOURCE: "10.0.0.10", DESTINATION: "10.0.0.9", PORT: 1023, PROTOCOL: 17}),
    flow(octets=100, **{SOURCE: "10.0.0.20", DESTINATION: "10.0.1.1", PORT: 1024, PROTOCOL: 6}),
    flow(octets=1000, **{SOURCE: "10.0.0.21", PROTOCOL: 1}),
    flow(octets=10_000, sourceIPv6Address="2001:db8::10", **{PORT: 65535, PROTOCOL: 17}),
]
MATCHES = [
    ({"any_of": [{SOURCE: "10.0.0.9"}, {DESTINATION: "10.0.0.9"}]}, 11),
    ({"any_of": {SOURCE: "10.0.0.9", DESTINATION: "10.0.0.9"}}, 11),
    ({"any_of": [{PROTOCOL: "tcp", PORT: 80}, {PROTOCOL: "udp"}], SOURCE: "any"}, 11),
    ({"none_of": [{PORT: 80}, {PROTOCOL: "udp"}]}, 1100),
    ({"all_of": [{"any_of": {PORT: 80, PROTOCOL: 17}}, {"none_of": {"any_of": {PORT: 1023}}}]}, 10_001),
    ({PORT: "1024-"}, 10_100),
    ({PORT: ["..80", "1024.."]}, 10_101),
    ({SOURCE: "10.0.0.10-10.0.0.20"}, 110),
    ({"sourceIPAddress": ["10.0.0.21-", "2001:db8::1 - 2001:db8::10"]}, 11_000),
    ({"sourceIPAddress": {"max": "10.0.0.10"}}, 11),
    ({"sourceIPAddress": {"not": ">10.0.0.10"}}, 10_011),
]


@pytest.mark.parametrize(("match", "octets"), MATCHES, ids=[json.dumps(match) for match, _ in MATCHES])
def test_junctions_and_ranges(fold, tmp_path, match, octets):
    assert columns(fold(WEB, match=match, keys=[]), OCTETS) == [(octets,)]
    shown = yaml.safe_load(flowfold("check", "-c", tmp_path / "flowfold.yaml").stdout)
    assert columns(fold(WEB, shown), OCTETS) == [(octets,)]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"match": {"any_of": []}}, "match.any_of: needs groups"),
        ({"match": {"any_of": [{PORT: 1}, {PORT: "x"}]}}, f"match.any_of[1].{PORT}: `x` is not"),
        ({"match": {"any_of": 5}}, "a list of `field: pattern` groups"),
        ({"match": {SOURCE: "10.0.0.9-10.0.0.1"}}, "ends before it starts"),
        ({"match": {"sourceIPAddress": "10.0.0.9-::1"}}, "mixes IP versions"),
        ({"match": {SOURCE: "::1-::2"}}, "other IP version"),
        ({"keys": [{"field": [SOURCE, PORT]}]}, "several elements, which need a `map`"),
        ({"keys": ["nett"], "fields": {"net": f"{SOURCE}/24"}}, "did you mean `net`"),
        ({"fields": {PORT: {"field": PORT, "bucket": 2}}}, "already names an element"),
        ({"fields": {"one": "other", "other": "one"}}, "fields.one.field: `other` must come above `one`"),
        ({"fields": {"net": "source/24", "source": SOURCE}}, "`source` must come above `net`"),
        ({"fields": {"one": "one"}}, "a field cannot use itself"),
        ({"values": ["all"], "fields": {"all": "octetTotalCount"}}, "all is made from a total counter"),
        ({"values": ["size"], "fields": {"size": "octetsPerPacket"}}, "needs a function, such as `{ mean: size }`"),
        ({"match": {"name": ""}, "fields": {"name": "applicationName"}}, "an empty field counts as absent"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, config, cause):
    rule = {name: value for name, value in config.items() if name != "fields"}
    assert cause in refusal(tmp_path, {"fields": config.get("fields", {}), "rules": [rule]})


@pytest.mark.parametrize("stage", ["deduplicate", "correlate"])
@pytest.mark.parametrize("name", ["vlan", "ingressInterfaceName"])
def test_the_stages_before_the_look_ups_take_only_elements(tmp_path, stage, name):
    said = refusal(tmp_path, {"fields": {"vlan": "vlanId"}, stage: {"keys": [name]}, "rules": [{}]})
    assert f"{stage}.keys[0]: `{name}` is" in said and "cannot be used here" in said


def test_a_field_as_a_plain_value_folds_like_its_element(fold):
    flows = [
        flow(at, octets=octets, tcpControlBits=flags, minimumTTL=ttl)
        for at, (octets, flags, ttl) in enumerate([(105, 2, 60), (2010, 16, 9)])
    ]
    fields = {
        "bytes": {"field": OCTETS, "default": 0},
        "coarse": {"field": "bytes", "bucket": 100},
        "flags": "tcpControlBits",
        "ttl": "minimumTTL",
        "price": {"field": OCTETS, "map": "prices"},
    }
    config = {"maps": {"prices": {"entries": {"105": 3, "2010": 4}}}, "fields": fields}
    rows = fold(flows, config, keys=[], values=[*fields, {"sum": "bytes"}])
    assert columns(rows, *fields, "sumBytes") == [(2115, 2100, 18, 9, 3, 2115)]


@pytest.mark.parametrize("name", ["bgpNextAdjacentAsNumber", "origin"])
def test_a_renamed_field_fills_its_own_element(fold, name):
    flows = [flow(bgpSourceAsNumber=own, bgpNextAdjacentAsNumber=77, **{SOURCE: "10.0.0.1"}) for own in (0, 5)]
    fields = {"asn": {"field": SOURCE, "map": "asn", "as": "bgpSourceAsNumber", "fill": True}}
    config = {"maps": {"asn": {"entries": {"10.0.0.0/24": 64500}}}, "fields": fields}
    assert columns(fold(flows, config, keys=[{"field": "asn", "as": name}]), name) == [(5,), (64500,)]


def test_a_changed_field_is_another_rule_and_a_changed_map_is_not(mediator, tmp_path):
    def config(role, **settings):
        maps = {"ports": {"entries": {f"{A}, 7": role}}}
        rule = {"interval": "span", "flush": "1w", "match": {"role": "any"}, "keys": []}
        return {"maps": maps, "fields": {"role": ROLE | settings}, "rules": [rule]}

    running = mediator(config("transit"))
    for count, changed in enumerate([config("peer"), config("peer", default="none"), None], 1):
        running.send(ipfix_file(FLOWS[:1], domain=count))
        running.wait_for(flow_records=count)
        assert changed is None or running.reload(changed)["failed"] == 0
    assert [row[OCTETS] for row in running.finish()] == [2, 1]
