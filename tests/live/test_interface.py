"""The mediator and its interface: privileges, crashes, and changes beneath it."""

import signal
from dataclasses import replace

import pytest

from live.flows import BY_SOURCE, as_nobody, is_attached, kernel_datagrams, message
from support import Network, total, udp_frame, wait_until

NEEDED = ["bpf", "net_admin", "net_raw", "ipc_lock"]


def refusal(running) -> str:
    assert running.process.wait(30) == 1, running.log
    return running.log


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_stays_attached_and_a_restart_works_at_once(mediator, net, number):
    first = mediator(BY_SOURCE, host=net.mediator)
    assert is_attached(net.mediator)
    first.stop(number, code=None)
    assert not is_attached(net.mediator)

    second = mediator(BY_SOURCE, host=net.mediator)
    second.send(message(9), source=net.sender)
    assert second.wait_for(flow_records=1)["inputs"][0]["path"] == "xdp-copy"


def test_an_ordinary_user_needs_only_four_capabilities(mediator, net, public_folder):
    running = mediator(BY_SOURCE, public_folder, host=net.mediator, wrapper=as_nobody(*NEEDED))
    running.send(message(9), source=net.sender)
    assert running.wait_for(flow_records=1)["inputs"][0]["path"] == "xdp-copy"
    assert kernel_datagrams(net.mediator) == 0
    assert total(running.finish()) == 9


@pytest.mark.parametrize("missing", NEEDED)
def test_a_missing_capability_is_named(mediator, net, public_folder, missing):
    wrapper = ["prlimit", f"--memlock={1 << 20}", *as_nobody(*(name for name in NEEDED if name != missing))]
    running = mediator(BY_SOURCE, public_folder, host=net.mediator, wrapper=wrapper, ready=False)
    assert f"CAP_{missing.upper()}" in refusal(running)
    assert not is_attached(net.mediator)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"interface": "eth9"}, "there is no interface `eth9`; this host has ff1, lo"),
        ({"interface": "ff1", "mode": "zerocopy"}, "set `mode: auto` or `mode: copy`"),
        ({"interface": "lo", "mode": "copy"}, "try `mode: generic`"),
        ({"interface": "ff1", "queues": [2]}, "only 0 to 1"),
    ],
)
def test_what_the_interface_cannot_do_comes_with_advice(mediator, net, settings, advice):
    assert advice in refusal(mediator(BY_SOURCE | {"inputs": [{"xdp": settings}]}, host=net.mediator, ready=False))


def test_a_second_mediator_does_not_displace_the_first(mediator, net):
    first = mediator(BY_SOURCE, host=net.mediator)
    assert "already has an XDP program" in refusal(mediator(BY_SOURCE, host=net.mediator, port=2055, ready=False))
    first.send(message(9), source=net.sender)
    first.wait_for(flow_records=1)
    assert kernel_datagrams(net.mediator) == 0


@pytest.mark.parametrize("side", ["mediator", "sender"])
def test_receiving_goes_on_after_the_link_flaps(mediator, net, side):
    running, host = mediator(BY_SOURCE, host=net.mediator), getattr(net, side)
    net.send_frames(udp_frame(message(1)))
    running.wait_for(flow_records=1)

    host.run("ip", "link", "set", host.interface, "down")
    wait_until(lambda: running.get("/readyz")[0] == 503, "/readyz to fail")
    assert running.get("/healthz")[0] == 200
    host.run("ip", "link", "set", host.interface, "up")
    net.sender.wait_for_link()
    running.wait_until_ready()

    net.send_frames(udp_frame(message(20, template=False)))
    running.wait_for(flow_records=2)
    assert kernel_datagrams(net.mediator) == 0
    assert total(running.finish()) == 21


def test_an_address_added_later_moves_to_the_fast_path_without_loss(mediator, net):
    running = mediator(BY_SOURCE, host=net.mediator)
    net.mediator.run("ip", "address", "add", "192.0.2.3/24", "dev", "ff1")
    sent = 0

    def one_more_bypasses_the_kernel():
        nonlocal sent
        sent += 1
        net.send_frames(udp_frame(message(1), destination=("192.0.2.3", 4739)))
        running.wait_for(flow_records=sent)
        return kernel_datagrams(net.mediator) < sent

    wait_until(one_more_bypasses_the_kernel, "the new address to be steered")
    assert total(running.finish()) == sent


def test_a_removed_interface_ends_the_mediator_after_it_has_exported(mediator, net):
    running = mediator(BY_SOURCE, host=net.mediator)
    running.send(message(9), source=net.sender)
    running.wait_for(flow_records=1)
    net.mediator.run("ip", "link", "del", "ff1")
    assert "has been removed" in refusal(running)
    assert total(running.rows()) == 9


def test_a_second_mediator_cannot_take_a_share_of_the_firsts_udp_port(mediator):
    first = mediator(BY_SOURCE)
    assert "in use" in refusal(mediator(BY_SOURCE, port=first.port, ready=False))


def test_two_interfaces_can_take_the_same_port(mediator, net):
    net.mediator.run("ip", "link", "add", "name", "ff2", "up", "type", "veth", "peer", "name", "ff3")
    net.mediator.run("ip", "link", "set", "ff3", "up")
    inputs = [{"xdp": {"interface": name}} for name in ("ff1", "ff2")]
    running = mediator(BY_SOURCE | {"inputs": inputs}, host=net.mediator)
    net.send_frames(udp_frame(message(1)))
    Network(replace(net.mediator, interface="ff3"), net.mediator).send_frames(udp_frame(message(20)))
    assert [entry["datagrams"] for entry in running.wait_for(flow_records=2)["inputs"]] == [1, 1]
    assert total(running.finish()) == 21
