"""Random scenarios whose rules also have `fields`, groups in `match`, rates, `having`, `top` and `zero_rows`."""

from rules.flows import OCTETS, PACKETS, PORT, PROTOCOL
from rules.model import GROUPS
from rules.model_answers import RATES
from rules.scenarios import BOUNDED, KEYS, MAPS, PATTERNS, Scenario

MORE_MAPS = {
    "services": {"entries": {"6, 80": "web", "6, 443": "web", "17, 53": "dns", "1, 0": "ping"}},
    "links": {
        "entries": {
            "10.0.0.0/8, 1": 10,
            "10.1.0.0/16, 1": 11,
            "10.1.0.0/16, 2": 12,
            "10.1.128.1/32, 70000": 13,
            "2001:db8:1::/48, 1": 14,
        }
    },
}
FIELDS = {
    "service": {"field": [PROTOCOL, PORT], "map": "services"},
    "link": {"field": ["sourceIPAddress", "ingressInterface"], "map": "links", "default": 0},
    "client": {"field": "ingressInterface", "map": "customers"},
    "network": {"field": "destinationIPAddress", "map": "networks"},
    "block": {"field": PORT, "bucket": 1000},
}
MORE_PATTERNS = {
    PORT: ["1024-", "..1023", {"not": "8000-"}],
    "sourceIPAddress": ["10.0.128.2-10.1.0.2", ["10.200.0.1-10.200.0.130", "2001:db8:1::2-2001:db8:3::1"]],
    "destinationIPv4Address": [{"not": "10.1.0.1-10.1.128.1"}],
    "service": ["web", ["dns", "ping"], {"not": "web"}, "any"],
    "link": [0, "11-", {"not": [10, 14]}],
    "client": ["north", {"not": "south"}],
    "network": [64500, "64501-"],
    "block": [0, "1000-8000"],
}
FIELD_VALUES = [{"distinct": "service"}, {"entropy": "client"}, {"max": "network"}, {"mean": "block"}, {"last": "link"}]


def random_match(draw, depth):
    patterns = draw.choice([PATTERNS, MORE_PATTERNS])
    match = {field: draw.choice(patterns[field]) for field in draw.sample(list(patterns), draw.choice([1, 1, 2]))}
    if depth and draw.random() < 0.6:
        group = {draw.choice(list(GROUPS)): [random_match(draw, depth - 1) for _ in range(draw.randint(1, 3))]}
        return draw.choice([group, group, group | match])
    return match


def name_of(column):
    return column.get("as") or column["field"]


def random_limits(draw, value):
    """A limit on a fraction is one that no value will be equal to, as rounding would then decide."""
    is_fraction = {"mean", "stddev", "entropy"} & set(value) or "octetsPerPacket" in value.values()
    is_fraction = is_fraction or name_of(value) in ("fractionalFlowCount", *RATES)
    is_large = {OCTETS, "bitsPerSecond", "duration"} & set(value.values())
    limit = draw.choice([1, 2000, 100_000] if is_large else [1, 2, 5, 100]) + (0.3719 if is_fraction else 0)
    return draw.choice([{"min": limit}, {"min": limit}, {"max": limit}, {"not": {"min": limit}}])


def add_answers(draw, rule):
    interval = rule["interval"]
    if interval != "none":
        rule["values"] += [{"field": name} for name in RATES if draw.random() < 0.4]
    if interval in BOUNDED and draw.random() < 0.5:
        shortest = int(interval.removesuffix("ms")) if isinstance(interval, str) else 90_000
        rule["zero_rows"] = f"{86_400_000 if 'calendar' in interval else round(shortest * draw.choice([1, 2.5, 70]))}ms"
    if "compose" in interval:
        return
    numbers = [value for value in rule["values"] if name_of(value) != "tcpControlBits"]
    if numbers and draw.random() < 0.5:
        implied = [name for name, (counter, _) in RATES.items() if {"field": counter} in numbers and interval != "none"]
        judged = numbers + [{"field": name} for name in implied]
        chosen = draw.choices(judged, k=draw.choice([1, 1, 2]))
        rule["having"] = {name_of(value): random_limits(draw, value) for value in chosen}
    if numbers and rule["keys"] and draw.random() < 0.6:
        per = draw.sample([name_of(key) for key in rule["keys"]], draw.randrange(len(rule["keys"])))
        rule["top"] = {"count": draw.choice([1, 2, 3, 10]), "by": name_of(draw.choice(numbers)), "per": per}


def enrich(draw, rule):
    if draw.random() < 0.5:
        rule["match"] = random_match(draw, 2)
    rule["keys"] += [{"field": name} for name in draw.sample(list(FIELDS), draw.choice([0, 0, 1, 2]))]
    if draw.random() < 0.2:
        rule["keys"].append({"field": [PROTOCOL, PORT], "map": "services", "as": "kind", "default": "other"})
    if not rule["keys"] and draw.random() < 0.7:
        rule["keys"] = [draw.choice(group) for group in draw.sample(KEYS, 2)]
    for value in draw.sample(FIELD_VALUES, draw.choice([0, 0, 1, 2])):
        rule["values"].append(value | {"as": "_".join(*value.items())})
    rule["values"] += [{"field": name} for name in (OCTETS, PACKETS) if {"field": name} not in rule["values"]][:1]
    add_answers(draw, rule)


def richer_scenario(seed):
    scenario = Scenario(seed)
    scenario.config |= {"maps": MAPS | MORE_MAPS, "fields": FIELDS}
    for rule in scenario.config["rules"]:
        enrich(scenario.draw, rule)
    return scenario
