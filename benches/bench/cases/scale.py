"""More keys, more threads and more shards."""

from bench.lab import HOSTS, MATRIX, Lab, expect, octets_in, rule
from bench.report import Bars, Table


def memory(lab: Lab) -> Table:
    """Memory a row and time a record, at a million and at ten million keys"""
    table = Table(
        "Memory and time by number of keys",
        "An IPv4 key with two counters, from a file on one core. Memory is the peak resident size, growth and export "
        "included, less that of the same run without keys.",
        ["keys", "records", "rows", "octets a row", "CPU ns a record"],
        Bars("keys", "octets a row"),
    )
    for hosts, records in ((1, 1), (1, 10), (10, 10)):
        hosts, traffic = hosts * lab.hosts, lab.traffic(records=records * lab.records, hosts=hosts * lab.hosts)
        base = lab.aggregate({"rules": [rule([])]}, traffic).usage.peak_octets
        folded = lab.aggregate({"rules": [rule(HOSTS)]}, traffic)
        expect("octets", octets_in(folded.output), traffic.octets)
        cost = folded.usage.cpu_seconds / traffic.records * 1e9
        table.add(
            f"{hosts:,} hosts", traffic.records, folded.rows, (folded.usage.peak_octets - base) / folded.rows, cost
        )
        traffic.path.unlink()
    return table


def threads(lab: Lab) -> Table:
    """Two threads against one, on a file"""
    traffic = lab.traffic(records=4 * lab.records)
    table = Table(
        "Threads",
        f"One file of {traffic.records:,} records, by the wall clock, best of {lab.repeats**2}, output included.",
        ["threads", "keys", "million records a second", "speed-up"],
        Bars("threads", "million records a second", "keys"),
    )
    for name, keys in {"AS matrix": MATRIX, "source hosts": HOSTS}.items():
        config = {"rules": [rule(keys)]}
        rounds = [
            [lab.aggregate(config, traffic, threads=n).usage.wall_seconds for n in (1, 2)] for _ in range(lab.repeats)
        ]
        seconds = [min(each) for each in zip(*rounds, strict=True)]
        for label, taken in zip(("one thread", "two threads"), seconds, strict=True):
            table.add(label, name, traffic.records / taken / 1e6, seconds[0] / taken)
    traffic.path.unlink()
    return table


def merge(lab: Lab) -> Table:
    """Merging and encoding a million-row interval, from 1, 2 and 32 shards"""
    copies = [lab.traffic()] * 8
    table = Table(
        "Closing an interval",
        f"{8 * lab.records:,} records of {lab.hosts:,} source hosts are dealt to the shards, so that most keys are in "
        "most tables. A row has octets and TCP flags. Times are the mediator's own, on up to two cores; the output is "
        "an IPFIX file.",
        ["set-up", "rows", "merged and encoded, ms"],
        Bars("set-up", "merged and encoded, ms"),
    )
    for shards, mergers in ((1, 1), (2, 1), (32, 1), (32, 2)):
        # Threads share out the keys of a table that has only sums, as the shards of a live mediator cannot.
        overlapping = rule(HOSTS, values=["octetDeltaCount", "tcpControlBits"])
        config = {"workers": {"merge_threads": mergers}, "rules": [overlapping]}
        folded = lab.aggregate(config, *copies, threads=shards)
        expect("octets", octets_in(folded.output), sum(traffic.octets for traffic in copies))
        table.add(
            f"shards: {shards}, merge threads: {mergers}",
            folded.rows,
            folded.stats["latency"]["merge"]["max_seconds"] * 1e3,
        )
    return table
