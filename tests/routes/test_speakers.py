"""Routes from gobgpd and FRR, over BMP."""

import pytest

from routes.messages import OWN_AS
from routes.probing import Station, config
from routes.speakers import BMP_PORT, frr_router, gobgp_router, neighbour


@pytest.fixture
def rib(net, mediator, cleanup):
    running = mediator(config(f"{net.mediator.address}:{BMP_PORT}"), host=net.mediator)
    return Station(running, BMP_PORT, cleanup, net.sender)


def follow_the_neighbour(rib, speaker, communities):
    speaker.wait_for_peer()
    speaker.command("global rib add 198.51.100.0/24 aspath 64510 community 64501:1 large-community 64501:2:3")
    speaker.command("global rib add 198.51.100.128/25 aspath 64502,4200000001")
    speaker.command("global rib add -a ipv6 2001:db8:1::/48 aspath 64513 nexthop 2001:db8::2")
    speaker.command("global rib add -a vpnv4 198.51.100.0/26 label 10 rd 64501:1 rt 64501:1 aspath 64599")
    wide = {"as_path": "64501 64510", "next_hop": "192.0.2.2", "communities": communities, "prefix": "198.51.100.0/24"}
    rib.expect(
        {
            "198.51.100.1": wide,
            "198.51.100.200": {"origin_as": 4200000001, "neighbor_as": 64501},
            "2001:db8:1::1": {"origin_as": 64513, "neighbor_as": 64501, "next_hop": "2001:db8::2"},
        }
    )
    speaker.command("global rib del 198.51.100.128/25")
    rib.expect({"198.51.100.200": wide})


def lose_the_neighbour(rib, speaker):
    speaker.stop(code=None)
    rib.expect({"198.51.100.1": 0, "2001:db8:1::1": 0})
    assert rib.counts("sessions_ended") == {}


@pytest.mark.parametrize("policy", ["pre-policy", "post-policy", "local-rib", "all"])
def test_each_view_of_gobgpd(rib, net, tmp_path, policy):
    with neighbour(net, tmp_path) as speaker, gobgp_router(net, tmp_path, policy) as router:
        follow_the_neighbour(rib, speaker, "64501:1 64501:2:3")
        assert list(rib.counts("routes_ignored")) == ["vpn"]
        if policy == "local-rib":
            router.command("global rib add 203.0.113.0/24")
            rib.expect({"203.0.113.1": {"origin_as": OWN_AS, "neighbor_as": 0}})
        lose_the_neighbour(rib, speaker)


@pytest.mark.parametrize("policy", ["pre-policy", "all"])
def test_gobgpd_with_add_path(rib, net, tmp_path, policy):
    with neighbour(net, tmp_path, add_path=True) as speaker, gobgp_router(net, tmp_path, policy):
        speaker.wait_for_peer()
        speaker.command("global rib add 198.51.100.0/24 aspath 64510 identifier 1")
        speaker.command("global rib add 198.51.100.0/24 aspath 64511,64512 identifier 2")
        speaker.command("global rib add 203.0.113.0/24 aspath 64513")
        rib.expect({"198.51.100.1": 64510, "203.0.113.1": 64513})
        speaker.command("global rib del 198.51.100.0/24 identifier 1")
        rib.expect({"198.51.100.1": 64512})
        assert list(rib.counts("messages_corrected")) == ["path_ids_absent"] * (policy == "all")


@pytest.mark.parametrize(("policy", "add_path"), [("pre-policy", False), ("post-policy", False), ("post-policy", True)])
def test_each_view_of_frr(rib, net, tmp_path, policy, add_path):
    with neighbour(net, tmp_path, add_path) as speaker, frr_router(net, tmp_path, policy):
        follow_the_neighbour(rib, speaker, "64496:7 " * (policy == "post-policy") + "64501:1 64501:2:3")
        assert set(rib.counts("messages_corrected")) == {"own_as_prepended", *["path_ids_absent"] * add_path}
        lose_the_neighbour(rib, speaker)


def test_routes_are_held_when_frr_dies_and_replaced_when_it_is_back(rib, net, tmp_path):
    with neighbour(net, tmp_path) as speaker:
        with frr_router(net, tmp_path, "post-policy"):
            speaker.wait_for_peer()
            speaker.command("global rib add 10.9.0.0/16 aspath 64509")
            speaker.command("global rib add 198.51.100.0/24 aspath 64510")
            rib.expect({"198.51.100.1": 64510, "10.9.0.1": 0})
        rib.wait_for_router(net.sender.address, sessions=0, held_routes=1)
        rib.expect({"198.51.100.1": 64510})
        speaker.command("global rib add 198.51.100.0/24 aspath 64511")
        with frr_router(net, tmp_path, "post-policy"):
            rib.expect({"198.51.100.1": 64511}, timeout=80)
            rib.wait_for_router(net.sender.address, sessions=1, held_routes=0)
