"""What rules mean, computed in the plainest way: exact fractions, and a list of flows for every row.

It shares nothing with the engine, and takes rules in the form that a configuration file has.
"""

import ipaddress
import math
import re
import statistics
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from fractions import Fraction
from functools import partial, reduce
from operator import or_
from zoneinfo import ZoneInfo

from rules import model_answers
from rules.flows import END, FLOWS, NINE, OCTETS, PACKETS, START

FLOW_COUNTS = {
    "originalFlowsPresent": lambda covered: covered,
    "originalFlowsInitiated": lambda covered: covered[:1],
    "originalFlowsCompleted": lambda covered: covered[-1:],
}
# A flow with this total counter has only one record.
TOTAL = "droppedOctetTotalCount"
GROUPS = {"any_of": any, "all_of": all, "none_of": lambda results: not any(results)}
FUNCTIONS = ("min", "max", "sum", "mean", "stddev", "distinct", "entropy", "first", "last")


def times(flow):
    start, end = flow.get(START), flow.get(END)
    if start is not None and end is not None and start <= end:
        return start, end
    instant = next(time for time in (end, start, NINE) if time is not None)
    return instant, instant


def element(flow, name):
    """The element behind a name that stands for either IP version."""
    versions = [name.replace("IPAddress", f"IPv{version}Address") for version in (4, 6)]
    return next((version for version in versions if version in flow), name)


def read(flow, name):
    if name == "duration":
        return times(flow)[1] - times(flow)[0]
    if name == "octetsPerPacket":
        return flow[OCTETS] / flow[PACKETS] if OCTETS in flow and flow.get(PACKETS) else None
    return flow.get(element(flow, name))


def fits(value, pattern):
    if isinstance(pattern, list):
        return any(fits(value, one) for one in pattern)
    if isinstance(pattern, dict):
        if "not" in pattern:
            return not fits(value, pattern["not"])
        if "mask" in pattern:
            return value & pattern["mask"] == pattern["value"]
        return pattern.get("min", 0) <= value <= pattern.get("max", math.inf)
    if isinstance(pattern, str) and "/" in pattern:
        return ipaddress.ip_address(value) in ipaddress.ip_network(pattern)
    if isinstance(pattern, str) and isinstance(value, int) and (ends := re.fullmatch(r"(\d*)(?:-|\.\.)(\d*)", pattern)):
        return int(ends[1] or 0) <= value <= int(ends[2] or value)
    if isinstance(pattern, str) and re.fullmatch(r"[\da-f]+[.:][\da-f.:]+-[\da-f.:]+", pattern):
        first, last, address = map(ipaddress.ip_address, (*pattern.split("-"), value))
        return address.version == first.version and first <= address <= last
    return pattern in ("any", value, {6: "tcp", 17: "udp"}.get(value))


def holds(match, flow):
    def condition(name, pattern):
        if name in GROUPS:
            return GROUPS[name](holds(group, flow) for group in pattern)
        return (value := read(flow, name)) is not None and fits(value, pattern)

    return all(condition(*item) for item in match.items())


def look_up(entries, value):
    if isinstance(value, tuple):
        # Of the entries whose other columns are equal, the address column picks as it would alone.
        at = next((at for at, part in enumerate(value) if isinstance(part, str)), 0)
        rows = [(text.split(", "), result) for text, result in entries.items()]
        others = [str(part) for part in value[:at] + value[at + 1 :]]
        return look_up({row[at]: result for row, result in rows if row[:at] + row[at + 1 :] == others}, value[at])
    if isinstance(value, int):
        return entries.get(str(value))
    covering = [prefix for prefix in entries if fits(value, prefix)]
    return entries[max(covering, key=lambda prefix: int(prefix.split("/")[1]))] if covering else None


def key_columns(flow, key, maps):
    """`None` where the flow has no such key."""
    if isinstance(key["field"], list):
        name, value = key["as"], tuple(read(flow, field) for field in key["field"])
        value = None if None in value else value
    else:
        name, value = key.get("as", element(flow, key["field"])), read(flow, key["field"])
    if "mask" in key and value is not None:
        version = ipaddress.ip_address(value).version
        length = key["mask"][f"v{version}"]
        network = ipaddress.ip_network((value, length), strict=False).network_address
        return {name: str(network), name.replace("Address", "PrefixLength"): length}
    if isinstance(value, int):
        value &= key.get("bits", -1)
        value -= value % key.get("bucket", 1)
        value = next((int(span.split("-")[0]) for span in key.get("ranges", []) if fits(value, span)), value)
    if "map" in key and value is not None:
        value = look_up(maps[key["map"]]["entries"], value)
    if key.get("fill") and (flow.get(name) or (value is None and "default" not in key)):
        value = flow.get(name)
    value = key.get("default") if value is None else value
    return None if value is None else {name: value}


def with_fields(flow, config):
    """The flow, with the value of each of `fields` that it has."""
    for name, settings in config.get("fields", {}).items():
        columns = key_columns(flow, settings | {"as": name}, config.get("maps"))
        flow = flow | ({name: columns[name]} if columns else {})
    return flow


def interval_at(interval, time):
    if isinstance(interval, str):
        length = int(interval.removesuffix("ms"))
        return time - time % length, time - time % length + length
    local = datetime.fromtimestamp(time // 1000, ZoneInfo(interval["timezone"]))
    midnight = local.replace(hour=0, minute=0, second=0)
    if "calendar" in interval:
        return tuple(round(day.timestamp()) * 1000 for day in (midnight, midnight + timedelta(days=1)))
    changes = [
        (round((midnight + timedelta(days=day, hours=int(at[:2]), minutes=int(at[3:]))).timestamp()) * 1000, length)
        for day in (-1, 0, 1)
        for at, length in interval["schedule"].items()
    ]
    since, length = max(change for change in changes if change[0] <= time)
    length = int(length.removesuffix("ms"))
    start = time - (time - since) % length
    return start, min(start + length, *(at for at, _ in changes if at > time))


def covered_intervals(interval, start, end):
    covered = [interval_at(interval, start)]
    while covered[-1][1] < end:
        covered.append(interval_at(interval, covered[-1][1]))
    return covered


def fractions(distribution, covered, start, end):
    """For each interval that the flow is assigned to, the fraction of it before that interval, and up to its end."""
    if distribution in ("start", "end", "mid") or len(covered) == 1:
        time = start + (end - start) // 2 if distribution == "mid" else start
        chosen = covered[-1] if distribution == "end" else next(span for span in covered if time < span[1])
        return {chosen: (0, 1)}
    if distribution == "uniform":
        ends = [Fraction(count + 1, len(covered)) for count in range(len(covered))]
    else:
        weights = [1] if distribution == "proportional" else distribution["simulated"]
        slices = [Fraction(min(span[1], end) - start, end - start) * len(weights) for span in covered]
        done = [sum(weight * min(max(at - index, 0), 1) for index, weight in enumerate(weights)) for at in slices]
        ends = [Fraction(part) / sum(weights) for part in done]
    return dict(zip(covered, zip([0, *ends], ends, strict=False), strict=True))


def share(total, before, after):
    return math.floor(total * after) - math.floor(total * before)


def value_of(value, parts, counts):
    """`parts` are the row's flows, each with its two fractions."""
    function = next((name for name in FUNCTIONS if name in value), None)
    name = value[function or "field"]
    if name in FLOW_COUNTS:
        return counts[name]
    if name == FLOWS:
        return sum(share(flow.get(FLOWS, 1), *part) for flow, part in parts)
    if name == "fractionalFlowCount":
        return float(sum(flow.get(FLOWS, 1) * (after - before) for flow, (before, after) in parts))
    if name.startswith("distinctCountOf"):
        function, name = "distinct", name[15].lower() + name[16:]
    native = dict.fromkeys((OCTETS, PACKETS, TOTAL), "sum")
    native |= {"tcpControlBits": "union", "minimumTTL": "min", "maximumTTL": "max"}
    function = function or native.get(name, "first")
    having = [(flow, part, read(flow, name)) for flow, part in parts if read(flow, name) is not None]
    seen = [value for _, _, value in having]
    if function == "sum":
        return sum(share(value, *part) for _, part, value in having)
    if function == "distinct":
        return len(set(seen))
    if not seen:
        return {"union": 0, "entropy": 0.0}.get(function)
    return {
        "min": lambda: min(seen),
        "max": lambda: max(seen),
        "union": lambda: reduce(or_, seen),
        "mean": lambda: statistics.fmean(seen),
        "stddev": lambda: float(statistics.pstdev(seen)),
        "entropy": lambda: sum(n / len(seen) * math.log2(len(seen) / n) for n in Counter(seen).values()),
        "first": lambda: min((times(flow)[0], value) for flow, _, value in having)[1],
        "last": lambda: max((times(flow)[1], value) for flow, _, value in having)[1],
    }[function]()


def chains(flows, gap):
    groups = []
    for flow in sorted(flows, key=times):
        if not groups or times(flow)[0] - max(times(earlier)[1] for earlier in groups[-1]) > gap:
            groups.append([])
        groups[-1].append(flow)
    return groups


def rows_of_key(rule, flows):
    """For each row: its times, its flows with their fractions, and its flow counts."""
    interval = rule["interval"]
    listed = [name for name in FLOW_COUNTS if {"field": name} in rule["values"]]
    if interval in ("none", "span") or "compose" in interval:
        gap = int(interval["compose"].removesuffix("ms")) if "compose" in interval else math.inf
        for group in chains(flows, gap):
            span = min(times(flow)[0] for flow in group), max(times(flow)[1] for flow in group)
            counts = {name: sum(flow.get(name, 1) for flow in group) for name in listed}
            yield () if interval == "none" else span, [(flow, (0, 1)) for flow in group], counts
        return
    parts, counts = defaultdict(list), defaultdict(Counter)
    for flow in flows:
        covered = covered_intervals(interval, *times(flow))
        for span, part in fractions(rule.get("distribution", "start"), covered, *times(flow)).items():
            parts[span].append((flow, part))
        for name in listed:
            for span in FLOW_COUNTS[name](covered):
                counts[span][name] += flow.get(name, 1)
    for span in {*parts, *counts}:
        yield span, parts[span], counts[span]


def values_of(rule, row):
    def one(value):
        if value.get("field") in model_answers.RATES:
            counter, factor = model_answers.RATES[value["field"]]
            return model_answers.rate(value_of({"field": counter}, row.parts, row.counts) * factor, row)
        return value_of(value, row.parts, row.counts)

    return {value.get("as") or value["field"]: one(value) for value in rule["values"]}


def aggregate(config, flows, ties=()):
    """The rows, how many flows no rule took, and how many each rule left out for lack of a key.

    Where `top` may keep any of several equal rows, it keeps those that are among `ties`.
    """
    rules = {rule["name"]: rule for rule in config["rules"]}
    flows = [with_fields(flow, config) for flow in flows]

    def matches(rule, flow):
        return holds(rule.get("match", {}), flow)

    def key_of(rule, flow):
        if not matches(rule, flow):
            return None
        keys = [key_columns(flow, key, config.get("maps")) for key in rule["keys"]]
        return None if None in keys else tuple(tuple(key.items()) for key in keys)

    def taken_earlier(rule, flow):
        before = rules.get(rule.get("after"))
        return before is not None and (key_of(before, flow) is not None or taken_earlier(before, flow))

    rows, taken, keyless = [], set(), dict.fromkeys(rules, 0)
    for rule in rules.values():
        by_key = defaultdict(list)
        for index, flow in enumerate(flows):
            if (key := key_of(rule, flow)) is not None and not taken_earlier(rule, flow):
                by_key[key].append(flow)
                taken.add(index)
            elif matches(rule, flow) and not taken_earlier(rule, flow):
                keyless[rule["name"]] += 1
        whole = [model_answers.Row(key, *row) for key, alike in by_key.items() for row in rows_of_key(rule, alike)]
        whole += model_answers.zero_rows(rule, whole, partial(interval_at, rule["interval"]))
        rows += model_answers.answer(rule, whole, partial(values_of, rule), ties)
    return rows, len(flows) - len(taken), keyless
