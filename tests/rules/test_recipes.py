"""The recipes of the manual do what it says."""

import shutil

import pytest
from yacryptopan import CryptoPAn

from rules.flows import (
    DESTINATION,
    FLOWS,
    OCTETS,
    PACKETS,
    PORT,
    PROTOCOL,
    SOURCE,
    START,
    columns,
    flow,
    ipfix_file,
    series,
)
from support import ROOT, flowfold, parse_rows, total

RECIPES = ROOT / "docs/recipes"
KEY = bytes(range(32))


@pytest.fixture
def cook(tmp_path):
    """`cook(recipe, flows)` gives the rows by rule."""
    folder = shutil.copytree(RECIPES, tmp_path / "recipes")
    (folder / "sharing.key").write_text(KEY.hex() + "\n")

    def run(recipe, flows):
        (tmp_path / "flows").write_bytes(ipfix_file(flows))
        rows = parse_rows(flowfold("aggregate", "-c", folder / f"{recipe}.yaml", tmp_path / "flows").stdout)
        return {rule: [row for row in rows if row["rule"] == rule] for rule in {row["rule"] for row in rows}}

    return run


def talk(source, destination, port=443, protocol=6, start=0, end=None, octets=100, **more):
    return flow(
        start,
        end,
        octets,
        **{SOURCE: source, DESTINATION: destination, PORT: port, PROTOCOL: protocol, PACKETS: 1},
        **more,
    )


def test_every_recipe_is_tested_and_described():
    for path in RECIPES.glob("*.yaml"):
        assert f"test_{path.stem.replace('-', '_')}" in globals()
        assert f"(recipes/{path.name})" in (ROOT / "docs/recipes.md").read_text()


def test_traffic_matrix(cook):
    flows = [
        talk("192.0.2.1", "198.51.100.1", start=3000, end=4200),
        talk("192.0.2.1", "203.0.113.1", bgpSourceAsNumber=64511, bgpDestinationAsNumber=0),
    ]
    assert series(cook("traffic-matrix", flows)["matrix"], "bgpSourceAsNumber", "bgpDestinationAsNumber", OCTETS) == [
        (0, 64496, 64497, 50),
        (0, 64511, 0, 100),
        (3600, 64496, 64497, 50),
    ]


def test_billing(cook):
    flows = [
        talk("192.0.2.1", "192.0.2.200", start=240, end=340),
        flow(octets=7, sourceIPv6Address="2001:db8:1::1"),
        talk("203.0.113.1", "203.0.113.2"),
    ]
    rows = cook("billing", flows)
    assert series(rows["sent"], "customer", OCTETS) == [(0, "Example North", 67), (300, "Example North", 40)]
    paused = cook("billing", [talk("192.0.2.1", "203.0.113.1", start=start) for start in (0, 900)])
    assert series(paused["sent"]) == [(0, 100), (300, 0), (600, 0), (900, 100)]
    assert series(rows["received"], "customer", OCTETS) == [(0, "Example South", 60), (300, "Example South", 40)]
    assert columns(rows["sent-monthly"], START, "customer", OCTETS) == [
        ("2013-08-31T22:00:00.000Z", "Example North", 107)
    ]


def test_top_talkers(cook):
    rows = cook("top-talkers", [talk(f"10.0.0.{host}", "192.0.2.1", octets=host) for host in range(1, 31)])["talkers"]
    assert columns(rows, SOURCE, OCTETS, FLOWS) == [(None, 210, 20), *((f"10.0.0.{n}", n, 1) for n in range(21, 31))]


def test_talkers_of_each_as(cook):
    megabit = 300 * 125_000
    flows = [talk(f"192.0.2.{host}", "203.0.113.1", octets=host * megabit) for host in range(1, 6)]
    flows += [talk(f"198.51.100.{host}", "203.0.113.1", octets=host * megabit // 2) for host in (1, 2)]
    rows = cook("talkers-of-each-as", flows)["talkers-by-as"]
    assert columns(rows, "bgpSourceAsNumber", SOURCE, "bitsPerSecond") == [
        (64496, None, 3e6),
        *((64496, f"192.0.2.{host}", host * 1e6) for host in (3, 4, 5)),
        (64497, None, 5e5),
        (64497, "198.51.100.2", 1e6),
    ]


def test_flood_alert(cook):
    flows = [talk(f"10.0.0.{host}", "192.0.2.80") | {PACKETS: 3_000_000} for host in range(3)]
    flows += [talk("10.0.0.1", target) | {PACKETS: 6_000_000} for target in ("192.0.2.81", "203.0.113.1")]
    rows = cook("flood-alert", flows)["floods"]
    assert columns(rows, "target", "packetsPerSecond", "sources") == [(None, 100_000, 1), ("192.0.2.80", 150_000, 3)]


def test_scans_and_floods(cook):
    sweep = [talk("203.0.113.9", f"198.51.100.{host}", 22, tcpControlBits=0x02) for host in range(200)]
    ordinary = [talk(f"10.0.0.{host}", "198.51.100.1", tcpControlBits=0x1B) for host in range(50)]
    flood = [
        talk(f"10.1.{n // 250}.{n % 250}", "192.0.2.80", n, 17, octets=1400, sourceTransportPort=123)
        for n in range(1000)
    ]
    rows = cook("scans-and-floods", sweep + ordinary + flood)
    assert columns(rows["scanners"], SOURCE, "hostsTried", "portsTried") == [("203.0.113.9", 200, 1)]
    assert columns(rows["targets"], DESTINATION, "sources", "sourcePortEntropy", "meanOctetsPerPacket") == [
        ("192.0.2.80", pytest.approx(1000, rel=0.05), 0, 1400)
    ]


def test_anonymised_sharing(cook):
    flows = [talk("192.0.2.1", "198.51.100.1", 50000), talk("192.0.2.2", "198.51.100.2", 60000)]
    networks = [
        CryptoPAn(KEY).anonymize(address).rpartition(".")[0] + ".0" for address in ("192.0.2.0", "198.51.100.0")
    ]
    assert columns(cook("anonymised-sharing", flows)["shared"], SOURCE, DESTINATION, PORT, FLOWS) == [
        (*networks, 1024, 2)
    ]


def test_keep_the_detail(cook):
    flows = [talk(f"10.0.0.{host}", "192.0.2.1", port) for port in (22, 443, 25) for host in (1, 2)]
    rows = cook("keep-the-detail", flows)
    assert columns(rows["logins"], SOURCE, PORT) == [("10.0.0.1", 22), ("10.0.0.2", 22)]
    assert {rule: (len(its), total(its)) for rule, its in rows.items()} == {
        "logins": (2, 200),
        "web": (1, 200),
        "rest": (1, 200),
    }
