"""A BMP session and an MRT dump that have a little of everything, for the fuzzer to start from."""

from ipaddress import ip_address

from routes.messages import (
    ADJ_RIB_OUT,
    AS_SEQUENCE,
    AS_SET,
    POST_POLICY,
    RECEIVE,
    SEND,
    SHORT_AS,
    Peer,
    attribute,
    attributes,
    bmp,
    initiation,
    mrt,
    nlri,
    peer_index,
    reach,
    rib_record,
    segment,
    table_dump,
    unreach,
)

LABEL, DISTINGUISHER = b"\0\1\1", (64500 << 32 | 1).to_bytes(8)
NEXT_HOP = ip_address("2001:db8::9").packed
RICH = attributes(
    segment(AS_SEQUENCE, [64501, 64502]) + segment(AS_SET, [1, 2]),
    med=5,
    preference=200,
    communities=[(64500, 1), (64500, 1, 2)],
)
# The true path is 64503 4200000001.
NARROW = attributes(segment(AS_SEQUENCE, [64503, 23456], 2)) + attribute(17, segment(AS_SEQUENCE, [4200000001]))


def session() -> bytes:
    plain, several, old = Peer(), Peer("2001:db8::8", 64502), Peer("192.0.2.7", 64503, SHORT_AS)
    local, in_vrf = Peer("0.0.0.0", kind=3), Peer(kind=1, distinguisher=int.from_bytes(DISTINGUISHER))
    return b"".join(
        [
            initiation(b"edge"),
            plain.up(),
            several.up(own=[(1, 1, RECEIVE), (25, 70, RECEIVE)], theirs=[(1, 1, SEND)]),
            plain.update(RICH, nlri("0.0.0.0/0") + nlri("198.51.100.0/24") + nlri("198.51.100.128/25")),
            plain.withdraw("198.51.100.128/25"),
            several.announce("10.0.0.0/8", [64502, 7], path_id=1),
            old.update(NARROW, nlri("10.1.0.0/16")),
            local.announce("2001:db8:1::/48", [64501, 64510]),
            plain.update(RICH + reach(2, 4, NEXT_HOP, nlri("2001:db8:2::/48", before=LABEL))),
            plain.update(RICH + reach(1, 128, bytes(12), nlri("10.2.0.0/16", before=LABEL + DISTINGUISHER))),
            in_vrf.announce("10.3.0.0/16", [64501]),
            Peer(flags=ADJ_RIB_OUT).announce("10.4.0.0/16", [64501]),
            Peer("192.0.2.6", flags=POST_POLICY).announce("10.5.0.0/16", [64501]),
            Peer("192.0.2.6").down(),
            plain.update() + plain.update(unreach(2, 1)) + plain.message(1, bytes(4)),
            bmp(5, b"\0\1\0\2\0\0"),
        ]
    )


def dump() -> bytes:
    six = attributes([64502, 9], None) + attribute(14, b"\x10" + NEXT_HOP)
    return b"".join(
        [
            table_dump("10.1.0.0/16", Peer(), NARROW),
            peer_index([Peer(), Peer("2001:db8::8", 64502)]),
            rib_record(1, nlri("198.51.100.0/24"), [(0, RICH), (1, attributes([64502]))]),
            rib_record(2, nlri("2001:db8:1::/48"), [(1, six), (1, six)], add_path=True),
            mrt(16, 4, bytes(20)),
        ]
    )
