"""One minute and then five equals five at once (RFC 7015, section 4.2)."""

import random

import pytest

from rules.flows import FLOWS, OCTETS, PACKETS, PORT, SOURCE, assert_same_rows, flow, ipfix_file
from support import aggregate

MAPS = {"site": {"entries": {"10.0.0.0/24": "north", "10.0.1.0/24": "south"}}}
KEYS = [
    [],
    ["sourceIPAddress/24/48", {"field": PORT, "ranges": ["1024-65535"]}],
    [{"field": "sourceIPAddress", "map": "site", "as": "site", "default": "other"}],
    [{"field": PACKETS, "bucket": 10, "as": "size"}, {"field": PORT, "as": "service"}],
]
SUMS = [OCTETS, PACKETS, FLOWS, "fractionalFlowCount", {"sum": "duration"}]
OTHERS = [
    *("tcpControlBits", "minimumTTL", {"max": "ipTTL"}, {"max": OCTETS, "as": "largest"}, {"min": "duration"}),
    *({"min": "flowStartMilliseconds"}, {"max": "octetsPerPacket"}),
    *({"min": OCTETS, "as": "9999/1"}, {"sum": "ipTTL", "as": "9999/2"}),
]


def random_flows():
    draw = random.Random(4)
    for _ in range(600):
        start = draw.randrange(900_000) / 1000
        address = draw.choice(
            [{SOURCE: f"10.0.{draw.randrange(3)}.{draw.randrange(9)}"}, {"sourceIPv6Address": "2001:db8::1"}]
        )
        fields = {
            PORT: draw.choice([53, 80, 2000, 3000]),
            PACKETS: draw.randint(1, 30),
            "tcpControlBits": 1 << draw.randrange(9),
        }
        ttls = {"minimumTTL": draw.randrange(256), "ipTTL": draw.randrange(256), "vlanId": draw.randrange(4096)}
        yield flow(start, start + draw.choice([0, 20, 400.5]), draw.randrange(10**6), **address, **fields, **ttls)


def assert_two_stages_equal_one(folder, rule):
    def config(interval):
        return {"maps": MAPS, "rules": [rule | {"interval": interval}]}

    flows, minutes = ipfix_file(list(random_flows())), folder / "minutes.ipfix"
    aggregate(folder, config("1m"), flows, options=["-o", minutes])
    at_once, _ = aggregate(folder, config("5m"), flows)
    assert len(at_once) >= 3
    assert_same_rows(aggregate(folder, config("5m"), minutes)[0], at_once)


@pytest.mark.parametrize("distribution", ["start", "end", "mid", "proportional", {"simulated": [5, 1, 2]}], ids=str)
@pytest.mark.parametrize("keys", KEYS, ids=["totals", "reduced", "mapped", "renamed"])
def test_sums_flags_and_extremes(tmp_path, keys, distribution):
    assert_two_stages_equal_one(tmp_path, {"distribution": distribution, "keys": keys, "values": SUMS + OTHERS})


def test_flows_initiated_and_completed(tmp_path):
    values = [OCTETS, FLOWS, "originalFlowsInitiated", "originalFlowsCompleted"]
    assert_two_stages_equal_one(tmp_path, {"keys": [PORT], "values": values})


def test_the_earliest_flows_value(tmp_path):
    assert_two_stages_equal_one(tmp_path, {"keys": [PORT], "values": ["vlanId", {"first": OCTETS}]})


def test_the_latest_flows_value(tmp_path):
    assert_two_stages_equal_one(tmp_path, {"distribution": "end", "keys": [PORT], "values": [{"last": OCTETS}]})
