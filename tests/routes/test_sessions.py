"""Who may connect, what ends a session, how long its routes last, and whose table a flow uses."""

import signal
import struct

import pytest

from routes.messages import POST_POLICY, Peer, attribute, attributes, bgp, bmp, initiation, nlri, reach
from routes.probing import config, is_closed
from support import wait_until

PEER, OTHER = Peer(), Peer("192.0.2.8")
FIRST, SECOND, THIRD = "127.0.0.1", "127.0.0.2", "127.0.0.3"


def routes(origin, count=1, start=0):
    return PEER.update(attributes([origin]), b"".join(nlri(f"10.{at}.0.0/16") for at in range(start, start + count)))


def test_a_flow_uses_its_own_routers_table_and_else_the_largest(station):
    rib = station(routers={"127.0.0.4": FIRST})
    rib.expect({"10.0.0.1": 0})
    first = rib.connect(initiation(b"edge\x1b<b>\xff"), PEER.up(identifier="127.0.0.5"), routes(1, 10))
    rib.connect(routes(2, 20), sender=SECOND)
    rib.connect(PEER.up(), sender=THIRD)
    rib.wait_for_router(SECOND, is_fallback=True, prefixes=20)
    rib.wait_for_router(FIRST, name="edge<b>\ufffd", identifiers=["127.0.0.5"], prefixes=10, is_fallback=False)
    before = rib.report()
    for exporter in (FIRST, "127.0.0.4", "127.0.0.5"):
        rib.expect({"10.0.0.1": 1, "10.15.0.1": 0}, exporter)
    for exporter in (SECOND, THIRD, "127.0.0.6"):
        rib.expect({"10.0.0.1": 2, "10.15.0.1": 2}, exporter)
    counted = {"lookups": 12, "misses": 3, "fallback_lookups": 4}
    wait_until(lambda: {name: rib.report()[name] - before[name] for name in counted} == counted, rib.report)

    first.sendall(routes(1, 21))
    rib.wait_for_router(FIRST, prefixes=21, is_fallback=False)
    first.sendall(routes(1, 22))
    rib.expect({"10.0.0.1": 1}, THIRD)


def test_the_fall_back_can_be_stated_and_changed_without_ending_a_session(station):
    rib = station(fallback=FIRST)
    rib.connect(routes(1))
    rib.connect(routes(2, 20), sender=SECOND)
    rib.wait_for_router(SECOND, prefixes=20)
    rib.expect({"10.0.0.1": 1}, THIRD)
    rib.running.reload(config(f"127.0.0.1:{rib.port}", fallback="none"))
    rib.expect({"10.0.0.1": 0}, THIRD)
    rib.expect({"10.0.0.1": 2}, SECOND)
    assert rib.counts("sessions_ended") == {}


def test_only_allowed_senders_are_heard(station):
    rib = station(more={"exporters": {"allow": [FIRST, SECOND]}})
    assert is_closed(rib.connect(sender=THIRD))
    second = rib.connect(routes(2), sender=SECOND)
    rib.expect({"10.0.0.1": 2})
    assert rib.counts("sessions_refused") == {"not_allowed": 1}
    assert f"refused a BMP session from {THIRD}" in rib.running.log

    rib.running.reload(config(f"127.0.0.1:{rib.port}", allow=[THIRD]))
    assert is_closed(second)
    rib.expect({"10.0.0.1": 0})
    rib.connect(routes(3), sender=THIRD)
    rib.expect({"10.0.0.1": 3})
    assert rib.counts("sessions_ended") == {"not_allowed": 1}


def test_a_reload_that_moves_the_listener_holds_the_routes(station):
    rib = station()
    rib.connect(routes(1))
    rib.expect({"10.0.0.1": 1})
    rib.running.reload(config(f"127.0.0.2:{rib.port}"))
    assert rib.look_up(["10.0.0.1"], None)["10.0.0.1"]["origin_as"] == 1


def test_a_peer_whose_routes_are_all_rejected_gives_none(station):
    rib = station()
    kept = Peer("192.0.2.1", 64501, POST_POLICY)
    before, after = Peer("192.0.2.2", 64502), Peer("192.0.2.2", 64502, POST_POLICY)
    rejected = before.up() + before.announce("10.0.0.0/24", [64502, 666]) + before.update() + after.update()
    rib.connect(rejected, kept.up(), kept.announce("10.0.0.0/8", [64501, 1]))
    rib.expect({"10.0.0.1": 1})


def test_a_new_session_takes_the_room_of_one_that_only_looks_alive(station):
    rib, peer = station(routes=10), Peer()
    tables = [[peer.announce(f"10.{n}.0.0/16", [64501, origin]) for n in range(8)] for origin in (1, 2)]
    for origin, table in enumerate(tables, 1):
        rib.connect(peer.up(), *table, peer.update())
        rib.expect({f"10.{n}.0.1": origin for n in range(8)})
    assert rib.counts("routes_ignored") == {}


def test_the_limit_on_sessions(station):
    rib = station(sessions=2)
    sessions = [rib.connect(routes(1)), rib.connect(sender=SECOND)]
    assert is_closed(rib.connect(sender=THIRD))
    assert rib.counts("sessions_refused") == {"session_limit": 1}
    sessions[1].close()
    rib.wait_for_counts("sessions_ended", closed=1)
    rib.connect(routes(3), sender=THIRD)
    rib.expect({"10.0.0.1": 3}, THIRD)


def test_routes_over_the_limit_are_counted_and_those_within_it_still_change(station):
    rib = station(routes=10)
    first = rib.connect(routes(1, 8))
    rib.wait_for_router(routes=8)
    second = rib.connect(routes(2, 5), sender=SECOND)
    assert "`routes`" in rib.wait_for_router(SECOND, routes=2)["last_error"]
    assert rib.counts("routes_ignored") == {"route_limit": 3}
    first.sendall(routes(3) + PEER.withdraw("10.1.0.0/16"))
    rib.expect({"10.0.0.1": 3, "10.1.0.1": 0})
    second.sendall(routes(2, start=4))
    rib.expect({"10.3.0.1": 0, "10.4.0.1": 2}, SECOND)


def test_attributes_have_a_limit_that_follows_from_that_on_routes(station):
    rib = station(routes=100)
    long = (attributes([1]) + attribute(8, at.to_bytes(4) * 15_000) for at in range(100))
    session = rib.connect(*(PEER.update(path, nlri(f"10.{at}.0.0/16")) for at, path in enumerate(long)))
    rib.wait_for_counts("routes_ignored", route_limit=30)
    rib.wait_for_router(routes=70)
    session.sendall(PEER.down())
    rib.wait_for_router(routes=0)
    session.sendall(PEER.update(attributes([1]) + attribute(8, b"\1" * 60_000), nlri("10.0.0.0/16")))
    rib.wait_for_router(routes=1)


MALFORMED = {
    "is not BMP version 3": b"GET / HTTP/1.1\r\n",
    "less than its header": struct.pack("!BIB", 3, 5, 0),
    "per-peer header is cut short": bmp(0, bytes(20)),
    "in place of an UPDATE": PEER.message(0, bgp(4, b"")),
    "lacks its marker": PEER.message(0, bytes(23)),
    "claims 23 octets and has 22": PEER.message(0, bgp(2, bytes(4))[:-1]),
    "withdrawn routes are longer": PEER.message(0, bgp(2, b"\0\x09\0\0")),
    "attribute 2 is longer": PEER.update(b"\x40\2\x09\0"),
    "AS_PATH attribute is malformed": PEER.update(attributes(b"\2\3\0\0"), nlri("10.0.0.0/16"), nlri("10.0.0.0/16")),
    "prefix is too long": PEER.update(attributes([9]), nlri("10.0.0.0/16") + b"\x21" + bytes(5)),
    "next hop has 5 octets": PEER.update(attributes([9]) + reach(2, 1, bytes(5), nlri("::/0"))),
    "OPEN messages cannot be read": PEER.message(3, bytes(30)),
    "field is longer": bmp(4, b"\0\2\0\x09a"),
}


def test_a_malformed_message_changes_nothing_and_ends_its_session_alone(station):
    rib = station(message_size="8KiB")
    sound = rib.connect(routes(1))
    cases = MALFORMED | {"`message_size` allows 8192": struct.pack("!BIB", 3, 8193, 0)}
    for at, (cause, message) in enumerate(cases.items()):
        sender = f"127.0.1.{at + 1}"
        assert is_closed(rib.connect(routes(2), message, routes(3), sender=sender))
        error = rib.wait_for_router(sender, sessions=0, held_routes=1)["last_error"]
        assert error.startswith("message 2 ") and cause in error
        rib.expect({"10.0.0.1": 2}, sender)
    assert "ended the BMP session from 127.0.1.1: message 2 is not BMP version 3" in rib.running.log
    assert rib.counts("sessions_ended") == {"malformed": len(MALFORMED), "message_size": 1}
    sound.sendall(routes(4))
    rib.expect({"10.0.0.1": 4})


def test_held_routes_last_until_the_next_sessions_end_of_rib(station):
    rib = station()
    rib.connect(routes(1, 3), PEER.announce("2001:db8::/32", [1]), OTHER.announce("10.9.0.0/16", [1])).close()
    rib.wait_for_router(sessions=0, held_routes=5)
    session = rib.connect(PEER.up(), routes(2), PEER.withdraw("10.1.0.0/16"))
    rib.expect({"10.0.0.1": 2, "10.1.0.1": 0, "10.2.0.1": 1})
    session.sendall(PEER.update())
    rib.expect({"10.0.0.1": 2, "10.2.0.1": 0, "10.9.0.1": 1, "2001:db8::1": 1})
    rib.wait_for_router(sessions=1, routes=3, held_routes=2)


def test_a_new_session_takes_over_from_one_that_only_looks_alive(station):
    rib = station()
    old = rib.connect(routes(1, 3))
    rib.expect({"10.2.0.1": 1})
    rib.connect(PEER.announce("10.0.0.0/16", [2, 2]), PEER.withdraw("10.1.0.0/16"), PEER.update())
    rib.expect({"10.0.0.1": 2, "10.1.0.1": 0, "10.2.0.1": 0})
    old.close()
    rib.wait_for_router(sessions=1, routes=1, held_routes=0)


@pytest.mark.parametrize("hold", ["0s", "3s"])
def test_held_routes_expire_and_the_routers_flows_fall_back(station, hold):
    rib = station(hold=hold)
    rib.connect(routes(2, 5), sender=SECOND)
    session = rib.connect(routes(1))
    rib.expect({"10.0.0.1": 1})
    session.sendall(bmp(5, b"\0\1\0\2\0\0"))
    rib.expect({"10.0.0.1": 2})
    wait_until(lambda: [router["address"] for router in rib.report()["routers"]] == [SECOND], rib.report)
    assert rib.counts("sessions_ended") == {"terminated": 1}


@pytest.mark.parametrize("keeps_state", [False, True])
def test_routes_outlive_an_upgrade(station, tmp_path, keeps_state):
    rib = station(more={"state_dir": tmp_path / "state"} if keeps_state else {})
    session = rib.connect(initiation(b"edge"), routes(1, 2))
    rib.expect({"10.1.0.1": 1})
    rib.running.signal(signal.SIGUSR2)
    assert is_closed(session)
    rib.running.wait_until_ready()
    assert rib.look_up(["10.1.0.1"])["10.1.0.1"]["origin_as"] == 1
    rib.wait_for_router(name="edge", sessions=0, held_routes=2)
    rib.connect(routes(2), PEER.update())
    rib.expect({"10.0.0.1": 2, "10.1.0.1": 0})


def test_routes_outlive_a_restart_with_a_state_dir(station, tmp_path):
    more = {"state_dir": tmp_path / "state"}
    rib = station(more)
    rib.connect(routes(1))
    rib.expect({"10.0.0.1": 1})
    rib.running.stop()
    rib = station(more)
    assert rib.look_up(["10.0.0.1"])["10.0.0.1"]["origin_as"] == 1
    rib.running.stop()
    assert station(more, hold="0s").look_up(["10.0.0.1"])["10.0.0.1"]["origin_as"] == 0
