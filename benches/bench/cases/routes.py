"""What a full routing table costs: to load, to keep, and to look flows up in."""

import json
import os
import random
import re
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import ip_address
from itertools import cycle
from pathlib import Path
from statistics import median
from threading import Event

from bench.cases.features import scattered
from bench.lab import Lab, Traffic, expect, rule
from bench.processes import daemon
from bench.receivers import STATUS_PORT, mediator
from bench.report import Table
from routes.messages import Peer, attribute, attributes, peer_index, reach, rib_record
from support import Json, network, wait_until

BMP_PORT = 11019
RATE, UPDATE_RATE = 750_000, 10_000
PEER, NEXT_HOP = Peer(), ip_address("2001:db8::9").packed
ORIGIN = {"field": "sourceIPAddress", "map": "rib", "as": "bgpSourceAsNumber", "default": 0}
# The share of each prefix length, and the range of the first 32 bits, by the octets of an address.
LENGTHS = {4: {24: 62, 23: 10, 22: 12, 21: 6, 20: 5, 19: 3, 16: 2}, 16: {48: 55, 44: 10, 40: 12, 36: 5, 32: 15, 29: 3}}
SPACE = {4: (1 << 24, 224 << 24), 16: (0x2001 << 16, 0x2C10 << 16)}


@dataclass(frozen=True)
class Route:
    address: bytes
    length: int
    origin: int
    # These lack the next hop.
    attributes: bytes

    @property
    def nlri(self) -> bytes:
        return bytes([self.length]) + self.address[: (self.length + 7) // 8]

    def announcement(self) -> bytes:
        if len(self.address) == 16:
            return PEER.update(self.attributes + reach(2, 1, NEXT_HOP, self.nlri))
        return PEER.update(self.attributes + attribute(3, NEXT_HOP[:4]), self.nlri)

    def record(self) -> bytes:
        next_hop = attribute(14, b"\x10" + NEXT_HOP) if len(self.address) == 16 else attribute(3, NEXT_HOP[:4])
        return rib_record(1 + (len(self.address) == 16), self.nlri, [(0, self.attributes + next_hop)])


def full_table(draw: random.Random, size: int) -> list[Route]:
    """A sixth is IPv6. There is a path for every six routes, and half of the prefixes continue a run with one path."""
    routes: dict[tuple[int, int, int], Route] = {}
    for octets, count in ((4, size - size // 6), (16, size // 6)):
        paths = []
        for _ in range(count // 6):
            path = [PEER.number, *draw.sample(range(1, 3000), draw.randint(1, 4)), draw.randint(1, size // 16)]
            communities = [(path[1], draw.randrange(4000)) for _ in range(draw.randrange(7))]
            paths.append((path[-1], attributes(path, None, communities=communities)))
        wanted, bits = len(routes) + count, 8 * octets
        while len(routes) < wanted:
            length, path_of_run = draw.choices(*zip(*LENGTHS[octets].items(), strict=True))[0], draw.choice(paths)
            first = draw.randrange(*(edge << bits - 32 for edge in SPACE[octets])) >> bits - length
            for at in range(first, first + min(draw.choice([1, 1, 1, 2, 5]), wanted - len(routes))):
                address = at << bits - length
                routes[octets, address, length] = Route(address.to_bytes(octets), length, *path_of_run)
    return [routes[key] for key in sorted(routes)]


def changes(draw: random.Random, table: list[Route]) -> Iterator[bytes]:
    """Random IPv4 prefixes are withdrawn, and come back a second later with another path."""
    four = [route for route in table if len(route.address) == 4]
    gone = draw.sample(four, UPDATE_RATE // 2)
    for at in cycle(range(len(gone))):
        back, other, gone[at] = gone[at], draw.choice(four), draw.choice(four)
        yield Route(back.address, back.length, other.origin, other.attributes).announcement()
        yield PEER.update(withdrawn=gone[at].nlri)


def send_updates(lab: Lab, session: socket.socket, updates: list[bytes], stop: Event) -> int:
    os.sched_setaffinity(0, [lab.sender_cpu])
    start, sent = time.monotonic(), 0
    while not stop.wait(0.01):
        due = int((time.monotonic() - start) * UPDATE_RATE)
        session.sendall(b"".join(updates[at % len(updates)] for at in range(sent, due)))
        sent = due
    return sent


def resident_octets(process: int) -> int:
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0])


def shard_seconds(process: int) -> float:
    tasks = (task for task in Path(f"/proc/{process}/task").iterdir() if "shard" in (task / "comm").read_text())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def trial(lab: Lab, source: Json, traffic: Traffic, table: list[bytes], updates: list[bytes]) -> list[float]:
    """The seconds to load the routes, the resident octets then, and the shard's seconds. `table` goes over BMP."""
    receiver = mediator(lab, {"maps": {"rib": source}, "rules": [rule([ORIGIN])]}, one_core=False)
    with network() as net, daemon([*net.mediator.prefix, *receiver.command], lab.folder / "log") as running:

        def status() -> Json:
            routes: list[Json] = json.loads(net.mediator.get(STATUS_PORT, "/stats")[1])["routes"]
            return routes[0]

        start, process = time.monotonic(), running.process.pid
        wait_until(lambda: net.mediator.get(STATUS_PORT, "/readyz")[0] == 200, running.log.read_text, 120)
        with net.sender.socket(kind=socket.SOCK_STREAM) as session, ThreadPoolExecutor(1) as thread:
            if table:
                running.wait_until_idle()
                octets, start = b"".join([PEER.up(), *table]), time.monotonic()
                session.connect((net.mediator.address, BMP_PORT))
                session.sendall(octets)
                wait_until(lambda: status()["prefixes"] == len(table), status, 120)
            load = time.monotonic() - start
            # The heap is trimmed a little after a table has come.
            time.sleep(2)
            resident, stop = resident_octets(process), Event()
            sending = thread.submit(send_updates, lab, session, updates, stop) if updates else None
            try:
                before = shard_seconds(process)
                sent = lab.send(net, traffic, RATE, repeat=2)
                seconds = shard_seconds(process) - before
            finally:
                stop.set()
            running.wait_until_idle()
            if sending:
                expect("BMP messages", status()["messages"], 1 + len(table) + sending.result())
        running.stop()
    expect("octets", receiver.octets_written(), sent.octets)
    return [load, resident, seconds / sent.records]


def routes(lab: Lab) -> Table:
    """Loading a full routing table, its memory, and a key from it"""
    draw, traffic = random.Random(lab.seed), scattered(lab.traffic())
    full = full_table(draw, lab.hosts * 6 // 5)
    csv, dump = lab.folder / "rib.csv", lab.folder / "rib.mrt"
    csv.write_text("".join(f"{ip_address(route.address)}/{route.length},{route.origin}\n" for route in full))
    dump.write_bytes(peer_index([PEER]) + b"".join(route.record() for route in full))
    messages = [route.announcement() for route in full]
    updates = [update for update, _ in zip(changes(draw, full), range(len(full) // 6), strict=False)]
    station = {"bmp": {"listen": f"0.0.0.0:{BMP_PORT}"}}
    set_ups: dict[str, tuple[Json, list[bytes], list[bytes]]] = {
        "CSV": ({"file": csv}, [], []),
        "MRT": ({"file": dump}, [], []),
        "BMP": (station, messages, []),
        f"BMP, {UPDATE_RATE:,} updates a second": (station, messages, updates),
    }
    without_routes = trial(lab, station, traffic, [], [])[1]
    rounds = [
        [trial(lab, source, traffic, *sent) for source, *sent in set_ups.values()] for _ in range(2 * lab.repeats - 1)
    ]
    table = Table(
        "A full routing table",
        f"{len(full):,} random routes, a sixth of them IPv6, with {len({route.attributes for route in full}):,} paths "
        "and a BMP message for each route. A file's time includes the start. The memory is all that is resident beyond "
        f"a mediator without routes, so it includes the look-up table, which is all that a CSV map has. "
        f"Then {2 * traffic.records:,} records come at "
        f"{RATE:,} a second over veth, for one rule by origin AS, and none is lost. "
        f"Medians of {len(rounds)} runs in turn.",
        ["map", "seconds to load", "octets a route", "beyond CSV's", "shard's CPU ns a record", "range", "times CSV's"],
    )
    medians = [[median(each) for each in zip(*runs, strict=True)] for runs in zip(*rounds, strict=True)]
    costs = [[1e9 * cost for *_, cost in runs] for runs in zip(*rounds, strict=True)]
    for name, (load, resident, cost), each in zip(set_ups, medians, costs, strict=True):
        octets = ((resident - less) / len(full) for less in (without_routes, medians[0][1]))
        table.add(name, load, *octets, cost * 1e9, f"{min(each):.0f} to {max(each):.0f}", cost / medians[0][2])
    return table
