"""The naive model's `zero_rows`, `having`, `top` and rates. A remainder is a row made anew from its rows' flows."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from rules.flows import END, OCTETS, PACKETS, START, timestamp

RATES = {"bitsPerSecond": (OCTETS, 8), "packetsPerSecond": (PACKETS, 1)}


class Row(NamedTuple):
    """`key` has the columns of each key, and `parts` the flows with their fractions."""

    key: tuple
    span: tuple
    parts: list
    counts: dict


def rate(amount, row):
    start, end = row.span
    return amount / ((end - start) / 1000) if end > start else None


def zero_rows(rule, rows, interval_at):
    if "zero_rows" not in rule or not rows:
        return []
    keep, last, known = int(rule["zero_rows"].removesuffix("ms")), max(row.span for row in rows), set()
    for row in rows:
        span = row.span
        while (span := interval_at(span[1]))[0] < row.span[1] + keep and span <= last:
            known.add((row.key, span))
    return [Row(key, span, [], Counter()) for key, span in known - {(row.key, row.span) for row in rows}]


def crosses(rule, row, values):
    def holds(name, limits):
        value = values[name] if name in values else rate(values[RATES[name][0]] * RATES[name][1], row)
        if value is None:
            return False
        within = limits.get("not", limits)
        return (within.get("min", -math.inf) <= value <= within.get("max", math.inf)) != ("not" in limits)

    return all(holds(*threshold) for threshold in rule.get("having", {}).items())


def remainder(key, rows):
    spans = [row.span for row in rows]
    span = spans[0] and (min(start for start, _ in spans), max(end for _, end in spans))
    counts = sum((Counter(row.counts) for row in rows), Counter())
    return Row(key, span, [part for row in rows for part in row.parts], counts)


def answer(rule, rows, values_of, ties):
    """The rows as they are exported."""

    def label(row):
        times = dict(zip((START, END), map(timestamp, row.span), strict=False))
        return {"rule": rule["name"], **times, **{name: cell for key in row.key for name, cell in key}}

    if "having" not in rule and "top" not in rule:
        return [label(row) | values_of(row) for row in rows]
    top = rule.get("top", {})
    names = [key.get("as") or key["field"] for key in rule["keys"]]
    groups = defaultdict(list)
    for row in rows:
        group = tuple(key for name, key in zip(names, row.key, strict=True) if name in top.get("per", []))
        groups[group, () if rule["interval"] == "span" else row.span].append((row, values_of(row)))
    columns = {name for row in rows for name in label(row)}
    preferred = {frozenset(item for item in row.items() if item[0] in columns) for row in ties}

    def size(judged):
        row, values = judged
        value = values[top["by"]] or 0
        return float(f"{value:.9g}") if isinstance(value, float) else value, frozenset(label(row).items()) in preferred

    exported = []
    for (group, _), judged in groups.items():
        kept = [one for one in judged if crosses(rule, *one)]
        kept = sorted(kept, key=size)[-top["count"] :] if top else kept
        exported += [label(row) | values for row, values in kept]
        keys = {row.key for row, _ in kept}
        if others := [row for row, _ in judged if row.key not in keys]:
            row = remainder(group, others)
            exported.append(label(row) | values_of(row) | {"remainderRows": len(others)})
    return exported
