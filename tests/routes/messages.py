"""BGP, BMP and MRT messages, written from their RFCs."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import ip_address, ip_network

OWN_AS = 64496
POST_POLICY, SHORT_AS, ADJ_RIB_OUT = 0x40, 0x20, 0x10
RECEIVE, SEND = 1, 2
AS_SET, AS_SEQUENCE, CONFEDERATION = 1, 2, 3


def sized(body: bytes, form: str = "!H") -> bytes:
    return struct.pack(form, len(body)) + body


def nlri(prefix: str, path_id: int | None = None, before: bytes = b"") -> bytes:
    """`before` is the labels and the distinguisher, which count in the length."""
    net = ip_network(prefix)
    start = b"" if path_id is None else path_id.to_bytes(4)
    octets = net.network_address.packed[: (net.prefixlen + 7) // 8]
    return start + bytes([net.prefixlen + 8 * len(before)]) + before + octets


def attribute(code: int, value: bytes) -> bytes:
    flags = 0x40 if code in (1, 2, 3, 5) else 0x80 if code in (4, 14, 15) else 0xC0
    return bytes([flags, code, len(value)]) + value if len(value) < 256 else bytes([flags | 0x10, code]) + sized(value)


def segment(kind: int, numbers: Sequence[int], width: int = 4) -> bytes:
    return bytes([kind, len(numbers)]) + b"".join(number.to_bytes(width) for number in numbers)


def attributes(
    path: Sequence[int] | bytes,
    next_hop: str | None = "192.0.2.9",
    origin: int = 0,
    med: int | None = None,
    preference: int | None = None,
    communities: Sequence[Sequence[int]] = (),
) -> bytes:
    """`path` is a sequence of AS numbers, or whole segments. A community has two numbers, and a large one three."""
    segments = path if isinstance(path, bytes) else segment(AS_SEQUENCE, path) if path else b""
    values = {
        1: bytes([origin]),
        2: segments,
        3: ip_address(next_hop).packed if next_hop else None,
        4: None if med is None else med.to_bytes(4),
        5: None if preference is None else preference.to_bytes(4),
        8: b"".join(struct.pack("!HH", *each) for each in communities if len(each) == 2) or None,
        32: b"".join(struct.pack("!III", *each) for each in communities if len(each) == 3) or None,
    }
    return b"".join(attribute(code, value) for code, value in values.items() if value is not None)


def reach(afi: int, safi: int, next_hop: bytes, prefixes: bytes) -> bytes:
    return attribute(14, struct.pack("!HB", afi, safi) + sized(next_hop, "B") + b"\0" + prefixes)


def unreach(afi: int, safi: int, prefixes: bytes = b"") -> bytes:
    return attribute(15, struct.pack("!HB", afi, safi) + prefixes)


def bgp(kind: int, body: bytes) -> bytes:
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


def bgp_open(number: int, identifier: str, add_path: Iterable[tuple[int, int, int]]) -> bytes:
    capabilities = b"\x41\x04" + number.to_bytes(4)
    if families := b"".join(struct.pack("!HBB", *family) for family in add_path):
        capabilities += b"\x45" + sized(families, "B")
    head = struct.pack("!BHH", 4, number if number < 65536 else 23456, 90) + ip_address(identifier).packed
    return bgp(1, head + sized(b"\2" + sized(capabilities, "B"), "B"))


def bmp(kind: int, body: bytes) -> bytes:
    return struct.pack("!BIB", 3, 6 + len(body), kind) + body


def initiation(name: bytes) -> bytes:
    return bmp(4, b"\0\1" + sized(b"a test") + b"\0\2" + sized(name))


@dataclass(frozen=True)
class Peer:
    """A monitored peer. `kind` is 0 in the global instance, 1 in a VRF and 3 for the Loc-RIB."""

    address: str = "192.0.2.9"
    number: int = 64501
    flags: int = 0
    kind: int = 0
    distinguisher: int = 0

    def message(self, kind: int, body: bytes) -> bytes:
        address = ip_address(self.address).packed
        head = struct.pack("!BBQ", self.kind, self.flags | 0x80 * (len(address) == 16), self.distinguisher)
        return bmp(kind, head + address.rjust(16, b"\0") + self.number.to_bytes(4) + bytes(12) + body)

    def up(
        self,
        identifier: str = "203.0.113.1",
        own: Iterable[tuple[int, int, int]] = (),
        theirs: Iterable[tuple[int, int, int]] = (),
    ) -> bytes:
        """`own` and `theirs` are what the router and the peer offer for ADD-PATH."""
        opens = bgp_open(OWN_AS, identifier, own) + bgp_open(self.number, "203.0.113.200", theirs)
        return self.message(3, bytes(16) + struct.pack("!HH", 179, 40000) + opens)

    def down(self) -> bytes:
        return self.message(2, b"\4")

    def update(self, path_attributes: bytes = b"", announced: bytes = b"", withdrawn: bytes = b"") -> bytes:
        """With no argument, this is the End-of-RIB of IPv4."""
        return self.message(0, bgp(2, sized(withdrawn) + sized(path_attributes) + announced))

    def announce(self, prefix: str, path: Sequence[int] | bytes, path_id: int | None = None) -> bytes:
        if ":" in prefix:
            next_hop = ip_address("2001:db8::9").packed
            return self.update(attributes(path, None) + reach(2, 1, next_hop, nlri(prefix, path_id)))
        return self.update(attributes(path), nlri(prefix, path_id))

    def withdraw(self, prefix: str, path_id: int | None = None) -> bytes:
        octets = nlri(prefix, path_id)
        return self.update(unreach(2, 1, octets)) if ":" in prefix else self.update(withdrawn=octets)


def mrt(kind: int, subtype: int, body: bytes) -> bytes:
    return struct.pack("!IHH", 1_700_000_000, kind, subtype) + sized(body, "!I")


def peer_index(peers: Sequence[Peer], view: bytes = b"") -> bytes:
    entries = (
        bytes([2 + (":" in peer.address)]) + bytes(4) + ip_address(peer.address).packed + peer.number.to_bytes(4)
        for peer in peers
    )
    return mrt(13, 1, bytes(4) + sized(view) + len(peers).to_bytes(2) + b"".join(entries))


def rib_record(afi: int, prefix: bytes, entries: Sequence[tuple[int, bytes]], add_path: bool = False) -> bytes:
    """Each entry is a peer's index and the attributes."""
    body = b"".join(
        struct.pack("!HI", peer, 0) + ((at + 1).to_bytes(4) if add_path else b"") + sized(path)
        for at, (peer, path) in enumerate(entries)
    )
    return mrt(13, 2 * afi + 6 * add_path, bytes(4) + prefix + len(entries).to_bytes(2) + body)


def table_dump(prefix: str, peer: Peer, path_attributes: bytes) -> bytes:
    """A record of the first version, in which AS numbers have two octets."""
    net = ip_network(prefix)
    head = bytes(4) + net.network_address.packed + bytes([net.prefixlen, 1]) + bytes(4)
    body = head + ip_address(peer.address).packed + peer.number.to_bytes(2) + sized(path_attributes)
    return mrt(12, 1 if net.version == 4 else 2, body)
