"""What each feature adds to the cost of a record."""

import ipaddress
import random
from pathlib import Path

from bench.lab import COUNTERS, HOSTS, Lab, Traffic, rule
from bench.processes import BenchError
from bench.report import Bars, Table
from support import Json

COST = "CPU ns a record"
FEW_HOSTS = 20_000
SOURCE = ["sourceIPAddress"]


def routing_table(lab: Lab) -> Path:
    """Random prefixes, about as many as the Internet has and mostly /24, under a default route."""
    draw, prefixes = random.Random(lab.seed), {(0, 0): 64496}
    lengths = draw.choices([24, 23, 22, 21, 20, 19, 16], [62, 10, 12, 6, 5, 3, 2], k=lab.hosts)
    for length in lengths:
        prefixes[draw.randrange(1 << 24, 224 << 24) >> 32 - length << 32 - length, length] = draw.randrange(1, 75_000)
    path = lab.folder / "routes.csv"
    path.write_text("".join(f"{ipaddress.IPv4Address(at)}/{length},{n}\n" for (at, length), n in prefixes.items()))
    return path


def cost(lab: Lab, config: Json, traffic: Traffic) -> float:
    """Less what the same configuration costs on next to no input, such as loading a map."""
    folded = lab.aggregate(config, traffic)
    if not all(each["flows"] for each in folded.stats["rules"]):
        raise BenchError(f"a rule took no flow: {config}")
    start = lab.aggregate(config, lab.traffic(records=100)).usage.cpu_seconds
    return (folded.usage.cpu_seconds - start) / traffic.records * 1e9


def features(lab: Lab) -> Table:
    """The cost of each feature"""
    table = Table(
        "The cost of each feature",
        f"{lab.records:,} records from a file on one core, best of {lab.repeats}, start-up left out. "
        "Each row changes one thing in the plain rule above it: a source address as key, and two counters.",
        ["feature", "source hosts", COST, "ns more"],
        Bars("feature", COST, "source hosts"),
    )

    def group(hosts: int, cases: dict[str, tuple[Json, list[object]]]) -> None:
        plain = cost(lab, {"rules": [rule(SOURCE)]}, lab.traffic(hosts=hosts))
        table.add("plain", f"{hosts:,} hosts", plain, None)
        for name, (config, flags) in cases.items():
            traffic = lab.traffic(*flags, hosts=hosts)
            measured = cost(lab, {"rules": [rule(SOURCE)]} | config, traffic)
            table.add(name, f"{hosts:,} hosts", measured, measured - plain)
            if flags:
                traffic.path.unlink()

    def changed(**settings: object) -> tuple[Json, list[object]]:
        return {"rules": [rule(SOURCE) | settings]}, []

    distinct = {"distinct": "destinationTransportPort", "as": "ports"}
    pattern = {
        "protocolIdentifier": [6, 17],
        "destinationTransportPort": ["1-1023", 8080],
        "sourceIPAddress": "0.0.0.0/0",
    }
    routed = {"field": "sourceIPAddress", "map": "routes", "as": "bgpSourceAsNumber"}
    many_rules = [rule([{"field": "sourceIPv4Address", "mask": 32 - bits}]) for bits in range(10)]
    group(
        min(FEW_HOSTS, lab.hosts // 2),
        {
            "shuffled fields": ({}, ["--shuffle-fields"]),
            "IPv6": ({}, ["--ipv6", 1]),
            "variable-length template": ({}, ["--variable-length"]),
            "NetFlow v9, from a pcap": ({}, ["--netflow9"]),
            "sampling": ({}, ["--sampling", 1000]),
            "5,000 exporters": ({"limits": {"sessions_per_exporter": 8192}}, ["--exporters", 5000]),
            "match on three fields": changed(match=pattern),
            "proportional, 10 s intervals": changed(interval="10s", distribution="proportional"),
            "exact distinct count": changed(values=[*COUNTERS, distinct]),
            "approximate distinct count": changed(values=[*COUNTERS, distinct | {"approximate": True}]),
            "ten rules": ({"rules": many_rules}, []),
        },
    )
    group(
        lab.hosts,
        {
            "skewed keys": ({}, ["--skew", 1]),
            "full routing table": ({"maps": {"routes": {"file": routing_table(lab)}}, "rules": [rule([routed])]}, []),
        },
    )
    return table


def formats(lab: Lab) -> Table:
    """The cost of each output format"""
    traffic = lab.traffic()
    table = Table(
        "Output formats",
        f"{traffic.records:,} records of {lab.hosts:,} source hosts, from a file on one core, best of {lab.repeats}.",
        ["format", COST, "ns a row more than IPFIX", "octets a row"],
        Bars("format", COST),
    )
    ipfix = 0.0
    for extension in ("ipfix", "csv", "json", "json.zst", "parquet"):
        folded = lab.aggregate({"rules": [rule(HOSTS)]}, traffic, extension=extension)
        spent = folded.usage.cpu_seconds * 1e9
        ipfix = ipfix or spent
        size = folded.output.stat().st_size
        table.add(extension, spent / traffic.records, (spent - ipfix) / folded.rows, size / folded.rows)
    return table
