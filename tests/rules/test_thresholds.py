"""`having`, `top.per`, rates and rows of zeros in `aggregate`, where the model's random rules do not reach."""

import csv
import json

import pytest

from rules.flows import END, OCTETS, PACKETS, PORT, SOURCE, START, columns, flow, ipfix_dump, ipfix_file, series
from support import Template, aggregate, flowfold, ipfix, parse_rows, total, write_config

BITS, OTHERS = "bitsPerSecond", "remainderRows"


def test_a_rate_is_over_the_real_length_of_its_interval(fold):
    flows = [flow(day, octets=25 * 23 * 3600) for day in ("2026-03-29T12:00:00Z", "2026-10-25T12:00:00Z")]
    rows = fold(flows, interval={"calendar": "day", "timezone": "Europe/Zurich"}, keys=[], values=[BITS])
    assert [row[BITS] for row in rows] == [8 * 25, 8 * 23]


def test_a_span_is_ranked_and_judged_by_its_own_rate_and_an_instant_has_none(fold):
    flows = [flow(0, end, octets, **{PORT: port}) for port, end, octets in [(1, 100, 900), (2, 1, 50), (3, 0, 5000)]]
    rule = {"interval": "span", "keys": [PORT], "values": [BITS, OCTETS]}
    assert columns(fold(flows, **rule), PORT, BITS) == [(1, 72), (2, 400), (3, None)]
    for setting in ({"top": 1}, {"having": {BITS: ">72"}}):
        assert columns(fold(flows, **rule, **setting), PORT, BITS, OTHERS) == [(None, 472, 2), (2, 400, None)]


def test_rates_come_out_in_every_format_and_can_be_made_again(tmp_path):
    rule = {"interval": "1m", "keys": [PORT, SOURCE], "values": [OCTETS, BITS], "top": {"count": 1, "per": [PORT]}}
    flows = [flow(octets=15 * host, **{PORT: 80, SOURCE: f"192.0.2.{host}"}) for host in (1, 2, 4)]
    (source := tmp_path / "flows").write_bytes(ipfix_file(flows))
    for name in ("rows.csv", "rows.ipfix"):
        flowfold("aggregate", "-c", write_config(tmp_path, {"rules": [rule]}), "-o", tmp_path / name, source)
    with (tmp_path / "rows.csv").open() as text:
        cells = [(row[PORT], row[SOURCE], float(row[BITS]), row[OTHERS]) for row in csv.DictReader(text)]
    assert cells == [("80", "192.0.2.4", 8, ""), ("80", "", 6, "2")]
    records = [dict(fields) for _, fields in ipfix_dump(tmp_path / "rows.ipfix")]
    assert [(row[PORT], float(row[BITS])) for row in records if BITS in row] == [("80", 8), ("80", 6)]
    again = {"rules": [{"interval": "2m", "keys": [PORT], "values": [BITS]}]}
    assert columns(aggregate(tmp_path, again, tmp_path / "rows.ipfix")[0], PORT, BITS) == [(80, 7)]


@pytest.mark.parametrize(
    ("limit", "kept"),
    [
        ("1k-3k", [1000, 3000]),
        ("999 .. 1.5k", [999, 1000]),
        ("1e3-3e3", [1000, 3000]),
        ("3k-", [3000, 3001]),
        ("3k..", [3000, 3001]),
        ("..1k", [999, 1000]),
        ({"not": "1k-3k"}, [999, 3001]),
    ],
)
def test_each_end_of_a_range_may_have_a_suffix(fold, limit, kept):
    flows = [flow(octets=size, **{PORT: size}) for size in (999, 1000, 3000, 3001)]
    rows = fold(flows, keys=[PORT], values=[OCTETS], having={OCTETS: limit})
    assert sorted(row[OCTETS] for row in rows if PORT in row) == kept


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({"values": [{"max": BITS}]}, "rate, which takes no function"),
        ({"values": [{"field": BITS, "as": "bps"}], "having": {BITS: ">1"}}, "is named `bps`"),
    ],
)
def test_a_misused_rate_is_explained(tmp_path, rule, cause):
    config = write_config(tmp_path, {"rules": [{"interval": "1m"} | rule]})
    assert cause in flowfold("check", "-c", config, code=2).stderr


def test_signed_values_are_judged_as_such(fold):
    name = "mibObjectValueInteger"
    flows = [flow(**{PORT: port, name: number}) for port, number in enumerate([-9, -2, 3])]
    rows = fold(flows, keys=[PORT], values=[{"min": name, "as": "least"}], having={"least": {"min": -5}})
    assert [(row.get(PORT), row["least"]) for row in rows] == [(2, 3), (1, -2), (None, -9)]


@pytest.mark.parametrize("key", [SOURCE, "sourceIPAddress", "applicationName"])
def test_many_kept_rows_leave_largest_first_and_equals_in_one_order(tmp_path, key):
    def source(n):
        address = {SOURCE: f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}"} if n % 3 else {"sourceIPv6Address": f"::1:{n:x}"}
        return address | {"applicationName": f"name {n}"}

    flows = [flow(octets=n * 7919 % 1000, **source(n)) for n in sorted(range(40_000), key=lambda n: n % 3)]
    config = {"rules": [{"keys": [key], "values": [OCTETS], "having": {OCTETS: ">=100"}}]}
    files = [ipfix_file(flows[part::4]) for part in range(4)]
    rows, again = (aggregate(tmp_path, config, *files, options=["--threads", threads])[0] for threads in (1, 4))
    sizes = [one[OCTETS] for one in flows if key != SOURCE or SOURCE in one]
    assert [row[OCTETS] for row in rows[:-1]] == sorted((size for size in sizes if size >= 100), reverse=True)
    assert (total(rows), rows[-1][OTHERS]) == (sum(sizes), sum(size < 100 for size in sizes))
    assert rows == again


def test_many_groups_each_keep_their_largest_and_their_total(fold):
    flows = [
        flow(octets=port + host, **{PORT: port, SOURCE: f"10.0.0.{host}"}) for port in range(9000) for host in (1, 2, 3)
    ]
    values = [OCTETS, {"distinct": SOURCE, "as": "hosts"}]
    rows = fold(flows, keys=[SOURCE, PORT], values=values, top={"count": 1, "per": [PORT]})
    assert [(row[PORT], row.get(SOURCE), row[OCTETS], row["hosts"]) for row in rows] == [
        *((port, "10.0.0.3", port + 3, 1) for port in range(9000)),
        *((port, None, 2 * port + 3, 2) for port in range(9000)),
    ]


def test_having_finds_the_keys_that_have_fallen_silent(fold):
    flows = [flow(start, **{PORT: port}) for start, port in [(0, 1), (0, 2), (60, 2)]]
    rows = fold(flows, interval="1m", keys=[PORT], values=[OCTETS], zero_rows="5m", having={OCTETS: 0})
    assert series(rows, PORT, OCTETS) == [(0, None, 2), (60, None, 1), (60, 1, 0)]


def test_zeros_skip_a_gap_of_years_and_end_with_the_last_traffic(fold):
    flows = [flow(0), flow(10**9), flow(10**9 + 2)]
    rows = fold(flows, interval="1s", keys=[], values=[OCTETS, {"max": OCTETS}], zero_rows="2s")
    assert series(rows, OCTETS, "maxOctetDeltaCount") == [
        *[(0, 1, 1), (1, 0, None), (2, 0, None)],
        *[(10**9, 1, 1), (10**9 + 1, 0, None), (10**9 + 2, 1, 1)],
    ]
    assert [row[START] for row in rows] == sorted(row[START] for row in rows)


def test_keys_past_the_limit_are_counted_and_logged(tmp_path):
    flows = [flow(octets=port, **{PORT: port}) for port in (1, 2, 3)] + [flow(60, **{PORT: 3})]
    rule = {"interval": "1m", "keys": [PORT], "values": [OCTETS], "zero_rows": {"for": "1h", "keys": 2}}
    (source := tmp_path / "flows").write_bytes(ipfix_file(flows))
    done = flowfold("aggregate", "-c", write_config(tmp_path, {"rules": [rule]}), "--stats", tmp_path / "stats", source)
    assert series(parse_rows(done.stdout), PORT, OCTETS)[3:] == [(60, 2, 0), (60, 3, 1)]
    status = json.loads((tmp_path / "stats").read_text())["rules"][0]
    assert (status["known_keys"], status["unremembered_keys"]) == (2, 1)
    assert "no room for 1 new keys" in done.stderr


def test_rows_that_leave_early_get_the_same_zeros(tmp_path):
    source = tmp_path / "flows.ipfix"
    flowfold("generate", "-o", source, "--records", 300_000, "--hosts", 16_000_000, "--ipv6", 0)
    keys = [{"field": "sourceTransportPort", "bucket": 16}]
    values = [OCTETS, PACKETS, {"distinct": SOURCE}, {"distinct": "destinationIPv4Address"}]
    config = {"rules": [{"interval": "5s", "keys": keys, "values": values, "zero_rows": "10s"}]}
    whole, _ = aggregate(tmp_path, config, source)
    parts, stats = aggregate(tmp_path, config | {"workers": {"memory": "16MiB"}}, source, options=["--threads", 1])
    assert stats["rules"][0]["early_rows"] > 0 and any(row[PACKETS] == 0 for row in whole)
    assert set(columns(parts, START, END, "sourceTransportPort")) == set(
        columns(whole, START, END, "sourceTransportPort")
    )
    assert total(parts) == total(whole)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ({"interval": "none", "values": [BITS]}, "a rate needs a time"),
        ({"interval": "1m", "values": [PACKETS], "having": {BITS: ">1"}}, "needs bitsPerSecond or octetDeltaCount"),
        ({"interval": {"compose": "1s"}, "having": {OCTETS: ">1"}}, "cannot fold composed flows"),
        ({"interval": "span", "zero_rows": "1h"}, "needs intervals with boundaries"),
        ({"keys": [PORT], "top": {"count": 1, "per": [PORT]}}, "must leave a key"),
        ({"values": [{"first": SOURCE}], "metrics": 10}, "needs a value that is a number"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(tmp_path, rule, reason):
    done = flowfold("check", "-c", write_config(tmp_path, {"rules": [{"keys": []} | rule]}), code=None)
    assert done.returncode != 0 and reason in done.stderr


def test_a_name_that_comes_after_the_flows_is_in_groups_and_zeros(tmp_path):
    names = Template(999, "ingressInterface", "interfaceName", scope=1)
    flows = [flow(start, octets=port, ingressInterface=1, **{PORT: port}) for start, port in [(0, 1), (0, 2), (60, 1)]]
    keys, top = ["ingressInterfaceName", PORT], {"count": 1, "per": ["ingressInterfaceName"]}
    rule = {"interval": "1m", "keys": keys, "values": [OCTETS], "zero_rows": "1h", "top": top}
    rows, _ = aggregate(tmp_path, {"rules": [rule]}, ipfix_file(flows) + ipfix(names, names.data((1, "et-0"))))
    assert series(rows, *keys, OCTETS) == [
        *[(0, "et-0", None, 1), (0, "et-0", 2, 2)],
        *[(60, "et-0", None, 0), (60, "et-0", 1, 1)],
    ]
