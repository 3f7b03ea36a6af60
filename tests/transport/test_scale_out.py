"""Two edge mediators on AF_XDP, a broker, and two core mediators."""

import signal

import pytest

from support import Host, aggregate, run, wait_until
from transport.broker import Broker
from transport.rig import HELD, UNMERGEABLE, comparable, feed, flows, messages, sums

RULES = [HELD, UNMERGEABLE]
TRAFFIC = [flows(4000, seed) for seed in (1, 2)]


class Cluster:
    """All in one namespace, where each edge has a link of its own to the sender."""

    def __init__(self, net, mediator, broker):
        self.net, self.broker = net, broker
        sender, host = net.sender.namespace, net.mediator.namespace
        second = Host(host, "ff3", "198.51.100.2", "")
        run(*f"ip link add ff2 netns {sender} type veth peer ff3 netns {host}".split())
        for namespace, link, address in ((sender, "ff2", "198.51.100.1"), (host, "ff3", second.address)):
            run(
                "ip", "-n", namespace, "-batch", "-", input=f"address add {address}/24 dev {link}\nlink set {link} up\n"
            )
        net.sender.run("ethtool", "-K", "ff2", "tx", "off")
        second.wait_for_link()
        edge = {"rules": RULES, "outputs": [broker.output(partial=True)]}
        self.edges = [mediator(edge, host=net.mediator), mediator(edge, host=second, port=4740)]
        self.cores = [mediator({"rules": RULES, "inputs": [broker.input()]}, host=net.mediator) for _ in range(2)]
        for core in self.cores:
            core.wait_for(lambda stats: stats["inputs"][0]["connections"] == 2)

    def run_edge(self, number):
        edge = self.edges[number]
        feed(edge, TRAFFIC[number], self.net.sender)
        assert edge.stats()["inputs"][0]["path"].startswith("xdp")
        edge.stop()

    def wait_until_cores_have_read_everything(self):
        values = len(self.broker.values())
        wait_until(lambda: sum(core.stats()["messages"] for core in self.cores) >= values, "the cores")


@pytest.fixture
def cluster(tmp_path, net, mediator, cleanup):
    return Cluster(net, mediator, cleanup.enter_context(Broker(tmp_path, net.mediator)))


@pytest.fixture
def expected(tmp_path):
    (folder := tmp_path / "single").mkdir()
    return aggregate(folder, {"rules": RULES}, b"".join(messages(sum(TRAFFIC, []))))[0]


def test_two_tiers_give_the_rows_of_a_single_aggregate(cluster, expected):
    cluster.run_edge(0)
    cluster.run_edge(1)
    cluster.wait_until_cores_have_read_everything()
    shares = [core.finish() for core in cluster.cores]
    assert all(shares)
    assert comparable(shares[0] + shares[1]) == comparable(expected)


def test_a_core_killed_mid_run_loses_no_octet(cluster, expected):
    victim, survivor = cluster.cores
    cluster.run_edge(0)
    cluster.wait_until_cores_have_read_everything()
    assert victim.stats()["messages"] > 0 and not victim.rows()
    victim.stop(signal.SIGKILL, None)
    cluster.run_edge(1)
    survivor.wait_for(messages=len(cluster.broker.values()), timeout=60)
    assert sums(survivor.finish()) == sums(expected) == sums(sum(TRAFFIC, []))
