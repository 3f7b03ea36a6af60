"""Rows of zeros and thresholds in `run`, by the real clock: over two shards, and from two edges to a core."""

import os
import socket
import time

from appliance.traffic import prompt_rule
from rules.flows import OCTETS, START, columns
from support import Exporter, free_port, millis, wait_until

NAME = "applicationName"
VALUES = [OCTETS, "bitsPerSecond", {"distinct": "vlanId", "as": "vlans", "approximate": True}]


def next_second():
    return (int(time.time()) + 1) * 1000


def send(cleanup, running, second, name, octets, vlan=1):
    """Each flow comes from a port of its own, so that flows spread over the shards."""
    flow = {"flowEndMilliseconds": second, NAME: name, OCTETS: octets, "vlanId": vlan}
    exporter = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    exporter.sendto(Exporter().message(flow), ("127.0.0.1", running.port))


def by_second(rows, first, *names):
    return [((millis(start) - first) // 1000, *rest) for start, *rest in columns(rows, START, *names)]


def wait_until_forgotten(running):
    wait_until(running.rows, "the first rows")
    running.wait_for(lambda stats: stats["rules"][0]["known_keys"] == 0 and stats["rules"][0]["exported_rows"] > 3)


def test_two_shards_give_each_key_one_row_in_each_interval(mediator, cleanup):
    cpus = sorted(os.sched_getaffinity(0))
    rule = prompt_rule("names", NAME, values=VALUES, zero_rows="2s", lateness="1s")
    running, first = mediator({"rules": [rule], "workers": {"cpus": [cpus[0], cpus[-1]]}}), next_second()
    for vlan in range(24):
        send(cleanup, running, first, "web", 1, vlan % 3)
    send(cleanup, running, first + 1000, "dns", 5)
    assert all(shard["records"] for shard in running.wait_for(flow_records=25)["shards"])
    wait_until_forgotten(running)
    assert by_second(running.finish(), first, NAME, "bitsPerSecond", "vlans") == [
        *[(0, "web", 192, 3), (1, "dns", 40, 1), (1, "web", 0, 0)],
        *[(2, "dns", 0, 0), (2, "web", 0, 0), (3, "dns", 0, 0)],
    ]


def test_a_core_judges_the_sums_of_its_edges_and_makes_the_zeros(mediator, cleanup):
    address = f"127.0.0.1:{free_port()}"
    rules = [
        prompt_rule("zeros", NAME, values=VALUES, zero_rows="2s", lateness="1s"),
        prompt_rule("large", NAME, values=VALUES, having={"bitsPerSecond": ">=800"}, lateness="1s"),
    ]
    core = mediator({"rules": rules, "inputs": [{"tcp": {"listen": address}}]})
    outputs = [{"ipfix": {"to": f"tcp://{address}", "partial": True}}]
    edges, first = [mediator({"rules": rules, "outputs": outputs}) for _ in range(2)], next_second()
    for vlan, edge in enumerate(edges):
        send(cleanup, edge, first, "web", 60, vlan)
        send(cleanup, edge, first + 2000, "dns", 10, vlan)
    wait_until_forgotten(core)
    rows = core.finish()
    zeros, large = ([row for row in rows if row["rule"] == name] for name in ("zeros", "large"))
    assert by_second(zeros, first, NAME, OCTETS, "vlans") == [
        *[(0, "web", 120, 2), (1, "web", 0, 0), (2, "dns", 20, 2)],
        *[(2, "web", 0, 0), (3, "dns", 0, 0), (4, "dns", 0, 0)],
    ]
    assert by_second(large, first, NAME, OCTETS, "remainderRows") == [(0, "web", 120, None), (2, None, 20, 1)]


def test_a_core_that_does_not_wait_for_its_edge_says_so(mediator, cleanup):
    address, rule = f"127.0.0.1:{free_port()}", prompt_rule("zeros", NAME, zero_rows="1h")
    core = mediator({"rules": [rule], "inputs": [{"tcp": {"listen": address}}]})
    outputs = [{"ipfix": {"to": f"tcp://{address}", "partial": True}}]
    send(cleanup, mediator({"rules": [rule | {"lateness": "2s"}], "outputs": outputs}), next_second(), "web", 1)
    core.wait_for_log("rule zeros: an interval had closed as empty")
