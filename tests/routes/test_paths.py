"""What a route's attributes are, and which of several routes gives them."""

from dataclasses import replace
from ipaddress import ip_address

from routes.messages import (
    ADJ_RIB_OUT,
    AS_SEQUENCE,
    AS_SET,
    CONFEDERATION,
    OWN_AS,
    POST_POLICY,
    RECEIVE,
    SEND,
    SHORT_AS,
    Peer,
    attribute,
    attributes,
    bmp,
    nlri,
    reach,
    segment,
    unreach,
)
from routes.samples import DISTINGUISHER, LABEL, NARROW, NEXT_HOP, RICH

ONE, TWO, LOCAL_RIB = Peer("192.0.2.8"), Peer("192.0.2.9", 64502), Peer("0.0.0.0", OWN_AS, kind=3)


def test_each_attribute_of_the_longest_prefix(station):
    rib = station()
    rib.connect(
        ONE.up(),
        ONE.update(attributes([64501, 9]), nlri("0.0.0.0/0") + nlri("10.0.0.0/24") + nlri("10.0.1.0/24")),
        ONE.update(RICH, nlri("10.0.0.128/25")),
        ONE.update(RICH + reach(2, 1, NEXT_HOP + ip_address("fe80::1").packed, nlri("2001:db8:1::/48"))),
        ONE.update(RICH + reach(1, 1, NEXT_HOP, nlri("10.1.0.0/16"))),
        ONE.announce("10.2.0.0/16", []),
        ONE.announce("10.3.0.0/16", segment(CONFEDERATION, [65001]) + segment(AS_SEQUENCE, [64501, 4200000001])),
        ONE.announce("10.7.0.0/16", segment(AS_SEQUENCE, [64501, 7], 2)),
        ONE.announce("10.8.0.0/16", [OWN_AS, 64501, 8]),
        ONE.announce("10.4.0.0/16", segment(AS_SET, [1, 2])),
        replace(TWO, flags=SHORT_AS).update(NARROW, nlri("10.5.0.0/16")),
        ONE.update(attributes([64501, 6]) + attribute(40, b"\xff") + attribute(200, bytes(300)), nlri("10.6.0.0/16")),
    )
    rich = {
        "origin_as": 64502,
        "neighbor_as": 64501,
        "as_path": "64501 64502 {1,2}",
        "communities": "64500:1 64500:1:2",
    }
    rib.expect(
        {
            "11.0.0.1": {"origin_as": 9, "prefix": "0.0.0.0/0", "communities": ""},
            "10.0.0.127": {"origin_as": 9, "prefix": "10.0.0.0/24"},
            "10.0.1.1": {"origin_as": 9, "prefix": "10.0.1.0/24"},
            "10.0.0.128": rich | {"prefix": "10.0.0.128/25", "next_hop": "192.0.2.9"},
            "2001:db8:1::1": rich | {"prefix": "2001:db8:1::/48", "next_hop": "2001:db8::9"},
            "2001:db8:2::1": 0,
            "10.1.0.1": rich | {"next_hop": "2001:db8::9"},
            "10.2.0.1": {"origin_as": OWN_AS, "neighbor_as": 0, "as_path": ""},
            "10.3.0.1": {"origin_as": 4200000001, "neighbor_as": 64501, "as_path": "64501 4200000001"},
            "10.4.0.1": {"origin_as": OWN_AS, "neighbor_as": 0, "as_path": "{1,2}"},
            "10.5.0.1": {"origin_as": 4200000001, "as_path": "64503 4200000001"},
            "10.6.0.1": 6,
            "10.7.0.1": {"as_path": "64501 7"},
            "10.8.0.1": {"as_path": "64501 8", "neighbor_as": 64501},
        }
    )
    assert rib.counts("messages_corrected") == {"short_as_numbers": 1, "own_as_prepended": 1}


def test_each_step_of_the_choice_outranks_the_later_ones(station):
    # The second peer wins by one step, and loses by all that follow it.
    contests = [
        ({"path": [1]}, {"path": [2, 2], "preference": 101, "origin": 2, "med": 9}),
        ({"path": [1, 1]}, {"path": [2], "origin": 2, "med": 9}),
        ({"path": [1], "origin": 1}, {"path": [2], "med": 9}),
        ({"path": [1], "med": 1}, {"path": [2]}),
        ({"path": [1]}, {"path": [2]}),
    ]
    rib = station()
    session = rib.connect(ONE.up(), TWO.up())
    for at, contest in enumerate(contests):
        for peer, route in zip((ONE, TWO), contest, strict=True):
            session.sendall(peer.update(attributes(**route), nlri(f"10.{at}.0.0/16")))
    rib.expect({f"10.{at}.0.1": origin for at, origin in enumerate([2, 2, 2, 2, 1])})
    session.sendall(TWO.withdraw("10.0.0.0/16") + ONE.withdraw("10.4.0.0/16"))
    rib.expect({"10.0.0.1": 1, "10.4.0.1": 2})
    session.sendall(TWO.down())
    rib.expect({"10.1.0.1": 1, "10.4.0.1": 0})
    rib.wait_for_router(peers_up=1, routes=4, prefixes=4)


def test_the_view_nearest_to_forwarding_hides_the_others(station):
    rib, after = station(), replace(ONE, flags=POST_POLICY)
    session = rib.connect(
        *(ONE.announce(prefix, [1]) for prefix in ("10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32")),
        TWO.announce("10.2.0.0/16", [2]),
        # FRR ends views that it has not sent.
        after.update(),
        replace(ONE, flags=ADJ_RIB_OUT).announce("10.3.0.0/16", [3]),
    )
    rib.expect({"10.1.0.1": 1, "10.2.0.1": 2, "10.3.0.1": 1})
    session.sendall(after.announce("10.0.0.0/8", [4, 4]))
    rib.expect({"10.1.0.1": 4, "10.2.0.1": 2, "2001:db8::1": 1})
    session.sendall(LOCAL_RIB.announce("10.0.0.0/8", [5, 5, 5]))
    rib.expect({"10.1.0.1": 5, "10.2.0.1": 5, "2001:db8::1": 1})
    session.sendall(LOCAL_RIB.down())
    rib.expect({"10.1.0.1": 4, "10.2.0.1": 2})
    assert rib.counts("routes_ignored") == {"adj_rib_out": 1}


def test_add_path_goes_by_peer_family_and_direction(station):
    rib, both, evpn = station(), RECEIVE | SEND, (25, 70, RECEIVE)
    session = rib.connect(
        ONE.up(own=[evpn, (1, 1, RECEIVE), (2, 1, both)], theirs=[(1, 1, both), (2, 1, RECEIVE)]),
        TWO.up(own=[(1, 1, both)]),
        *(ONE.announce("10.0.0.0/8", [path_id], path_id) for path_id in (7, 5, 0x18000000)),
        ONE.announce("2001:db8::/32", [6]),
        TWO.announce("10.1.0.0/16", [2]),
    )
    rib.expect({"10.0.0.1": 5, "2001:db8::1": 6, "10.1.0.1": 2})
    session.sendall(ONE.withdraw("10.0.0.0/8", 5))
    rib.expect({"10.0.0.1": 7})
    session.sendall(
        LOCAL_RIB.up(own=[(2, 1, SEND)])
        + LOCAL_RIB.up(own=[(1, 1, RECEIVE)])
        + LOCAL_RIB.announce("2001:db8::/32", [8], 1)
        + LOCAL_RIB.announce("2001:db8::/32", [9, 9], 2)
    )
    rib.expect({"2001:db8::1": 8})
    assert rib.counts("messages_corrected") == {}


def vpn_route(prefix, origin, distinguisher=DISTINGUISHER):
    next_hop = bytes(8) + ip_address("192.0.2.5").packed
    return ONE.update(attributes([origin], None) + reach(1, 128, next_hop, nlri(prefix, before=LABEL + distinguisher)))


MIXED = [
    ONE.announce("10.0.0.0/8", [1]),
    vpn_route("10.1.0.0/16", 2),
    vpn_route("10.2.0.0/16", 3, (64500 << 32 | 2).to_bytes(8)),
    replace(TWO, kind=1, distinguisher=int.from_bytes(DISTINGUISHER)).announce("10.3.0.0/16", [4]),
    replace(TWO, kind=1).announce("10.4.0.0/16", [5]),
    ONE.update(attributes([6]) + reach(1, 2, bytes(4), nlri("10.5.0.0/16"))),
    bmp(200, b"from the future"),
    replace(ONE, kind=9).announce("10.5.0.0/16", [6]),
    ONE.update(attributes([7], None) + reach(1, 4, bytes(4), nlri("10.6.0.0/16", before=b"\0\2\0" + LABEL))),
]


def test_only_unicast_routes_of_the_global_instance_are_in_the_global_table(station):
    rib = station()
    session = rib.connect(*MIXED)
    rib.expect({f"10.{at}.0.1": 1 for at in range(6)} | {"10.6.0.1": 7})
    assert rib.counts("routes_ignored") == {"vpn": 4}
    assert rib.counts("messages_skipped") == {"unknown_type": 2, "other_family": 1}
    session.sendall(ONE.update(unreach(1, 4, nlri("10.6.0.0/16", before=b"\x80\0\0"))))
    rib.expect({"10.6.0.1": 1})


def test_a_distinguisher_selects_one_vpn_in_its_place(station):
    rib = station(distinguisher="64500:1")
    session = rib.connect(*MIXED)
    others = {f"10.{at}.0.1": 0 for at in (0, 2, 4, 5, 6)}
    rib.expect(others | {"10.1.0.1": {"origin_as": 2, "next_hop": "192.0.2.5"}, "10.3.0.1": 4})
    assert rib.counts("routes_ignored") == {"vpn": 2, "global": 2}
    session.sendall(ONE.update(unreach(1, 128, nlri("10.1.0.0/16", before=b"\x80\0\0" + DISTINGUISHER))))
    rib.expect({"10.1.0.1": 0, "10.3.0.1": 4})
