"""Every container gives the plain IPFIX file's rows, and a damaged one gives what can be read."""

import gzip
import json
import random
import struct

import pytest

from support import aggregate, flowfold, fragments, need_program, parse_rows, pcap, run, udp_frame, write_config
from transport.rig import HOSTS, flows, messages, sums

FLOWS = flows(200)
MESSAGES = messages(FLOWS)
PLAIN = b"".join(MESSAGES)
FRAMES = [udp_frame(message, destination=("192.0.2.2", 31337)) for message in MESSAGES]
V6 = {"source": ("2001:db8::1", 9), "destination": ("2001:db8::2", 31337)}
RULES = {"rules": [HOSTS]}


def pcapng(order: str, frames: list[bytes], simple: bool = False) -> bytes:
    """One section, whose frames come from its second interface unless they are simple blocks."""

    def block(kind: int, body: bytes) -> bytes:
        body += b"\0" * (-len(body) % 4)
        return struct.pack(f"{order}II", kind, 12 + len(body)) + body + struct.pack(f"{order}I", 12 + len(body))

    parts = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)), block(0xBAD, b"unknown")]
    parts += [block(1, struct.pack(f"{order}HHI", link, 0, 0)) for link in ([1] if simple else [147, 1])]
    for frame in frames:
        fields = [len(frame)] if simple else [1, 0, 0, len(frame), len(frame)]
        parts.append(block(3 if simple else 6, struct.pack(f"{order}{len(fields)}I", *fields) + frame))
    return b"".join(parts)


def piped(program: str, *flags: str, data: bytes) -> bytes:
    return run(need_program(program), *flags, input=data, text=False).stdout


def shuffled_fragments(**endpoints) -> bytes:
    pieces = [fragments(message, size=64, identity=at, **endpoints) for at, message in enumerate(MESSAGES)]
    return pcap(frame for each in pieces for frame in random.Random(1).sample(each, len(each)))


CONTAINERS = {
    "ethernet": lambda: pcap(FRAMES),
    "frame check sequences": lambda: pcap(frame + b"\1\2\3\4" for frame in FRAMES),
    "ipv6": lambda: pcap(udp_frame(message, **V6) for message in MESSAGES),
    "two vlan tags": lambda: pcap(udp_frame(message, vlans=(5, 6)) for message in MESSAGES),
    "mpls": lambda: pcap(frame[:12] + bytes.fromhex("8847 00001040 00002140") + frame[14:] for frame in FRAMES),
    "raw ip": lambda: pcap((frame[14:] for frame in FRAMES), 101),
    "loopback": lambda: pcap((b"\2\0\0\0" + frame[14:] for frame in FRAMES), 0),
    "linux cooked": lambda: pcap((bytes(14) + frame[12:] for frame in FRAMES), 113),
    "linux cooked 2": lambda: pcap((frame[12:14] + bytes(18) + frame[14:] for frame in FRAMES), 276),
    "ipv4 fragments": shuffled_fragments,
    "ipv6 fragments": lambda: shuffled_fragments(**V6),
    "pcapng of both byte orders": lambda: pcapng(">", FRAMES[:4]) + pcapng("<", FRAMES[4:], simple=True),
    "wireshark's pcapng": lambda: piped("editcap", "-F", "pcapng", "-", "-", data=pcap(FRAMES)),
    "nanosecond pcap": lambda: piped("editcap", "-F", "nsecpcap", "-", "-", data=pcap(FRAMES)),
    "modified pcap": lambda: piped("editcap", "-F", "modpcap", "-", "-", data=pcap(FRAMES)),
    "gzip members": lambda: gzip.compress(PLAIN[:1001]) + gzip.compress(PLAIN[1001:]),
    "zstd": lambda: piped("zstd", "-c", data=pcap(FRAMES)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_each_container_gives_the_same_sums(tmp_path, container):
    rows, stats = aggregate(tmp_path, RULES, CONTAINERS[container]())
    assert sums(rows) == sums(FLOWS)
    assert (stats["messages"], sum(stats["lost"].values())) == (len(MESSAGES), 0)


@pytest.mark.parametrize("data", [PLAIN, gzip.compress(pcap(FRAMES))], ids=["ipfix", "gzip pcap"])
def test_standard_input(tmp_path, data):
    done = flowfold("aggregate", "-c", write_config(tmp_path, RULES), "-", input=data, text=False)
    assert sums(parse_rows(done.stdout.decode())) == sums(FLOWS)


def test_many_files_on_several_threads(tmp_path):
    many = [flows(8000, seed) for seed in range(3)]
    files = [b"".join(messages(many[0])), gzip.compress(b"".join(messages(many[1]))), b""]
    rows, _ = aggregate(tmp_path, RULES, *files, pcap(map(udp_frame, messages(many[2]))), options=["--threads", 3])
    assert sums(rows) == sums(sum(many, []))


def test_other_traffic_is_neither_read_nor_counted(tmp_path):
    rng = random.Random(2)
    dns = [struct.pack("!6H", number, 0x100, 1, 0, 0, 0) + b"\7example\3org\0\0\1\0\1" for number in (5, 9, 10)]
    noise = [struct.pack("!H", number) + rng.randbytes(600) for number in (5, 9, 10) * 50]
    other = [udp_frame(payload, ("192.0.2.7", 1024 + at), ("192.0.2.8", 53)) for at, payload in enumerate(dns + noise)]
    arp = bytes(12) + b"\x08\x06" + bytes(28)
    rows, stats = aggregate(tmp_path, RULES, pcap([arp, *other, *FRAMES]))
    assert sums(rows) == sums(FLOWS)
    assert (stats["messages"], sum(stats["lost"].values())) == (len(MESSAGES), 0)


def test_cut_off_packets_and_missing_fragments_are_counted(tmp_path):
    frames = [*FRAMES[:-2], FRAMES[-2][:96], *fragments(MESSAGES[-1], size=64)[:-1]]
    rows, stats = aggregate(tmp_path, RULES, pcap(frames))
    assert sums(rows) == sums(FLOWS[:-40])
    assert (stats["lost"]["cut_off_packet"], stats["lost"]["incomplete_fragments"]) == (1, 1)


def test_packets_become_flows(tmp_path):
    (path := tmp_path / "packets.pcap").write_bytes(pcap([udp_frame(b"x" * 100)[:60], udp_frame(b"y" * 10, **V6)] * 3))
    flags = ["--packets", "--key", "destinationTransportPort", "--value", "octetDeltaCount", "--interval", "1h"]
    rows = parse_rows(flowfold("aggregate", *flags, path).stdout)
    assert {row["destinationTransportPort"]: row["octetDeltaCount"] for row in rows} == {4739: 3 * 128, 31337: 3 * 58}
    assert {row["flowStartMilliseconds"] for row in rows} == {"2023-11-14T22:00:00.000Z"}


DAMAGED = {
    "cut ipfix": (PLAIN[:-5], len(PLAIN) - len(MESSAGES[-1])),
    "garbage in ipfix": (b"".join(MESSAGES[:-1]) + b"garbage" * 9, len(PLAIN) - len(MESSAGES[-1])),
    "zero length in ipfix": (b"".join(MESSAGES[:-1]) + b"\0\x0a" + bytes(30), len(PLAIN) - len(MESSAGES[-1])),
    "cut pcap": (pcap(FRAMES)[:-5], len(pcap(FRAMES[:-1]))),
    "huge packet in pcap": (pcap(FRAMES[:-1]) + b"\xff" * 99, len(pcap(FRAMES[:-1]))),
    "cut pcapng": (pcapng("<", FRAMES)[:-5], len(pcapng("<", FRAMES[:-1]))),
    "empty block in pcapng": (pcapng("<", FRAMES[:-1]) + bytes(40), len(pcapng("<", FRAMES[:-1]))),
    "cut gzip": (gzip.compress(PLAIN, 0)[:-50], len(PLAIN) - len(MESSAGES[-1])),
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_file_gives_what_came_before_and_spares_the_next(tmp_path, damage):
    data, offset = DAMAGED[damage]
    (damaged := tmp_path / "damaged").write_bytes(data)
    (whole := tmp_path / "whole").write_bytes(PLAIN)
    done = flowfold("aggregate", "-c", write_config(tmp_path, RULES), damaged, whole, code=1)
    assert sums(parse_rows(done.stdout)) == sums(FLOWS[:-20] + FLOWS)
    assert f"damaged: at offset {offset}" in done.stderr


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"start,end\n", "not an IPFIX file"), (b"BZh91AY", "bzcat"), (pcap(FRAMES, 105), "link type 105")],
    ids=["text", "bzip2", "wi-fi"],
)
def test_a_file_of_another_kind_is_named(tmp_path, data, cause):
    (path := tmp_path / "input").write_bytes(data)
    assert cause in flowfold("dump", path, code=1).stderr


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_threads_that_read_files_side_by_side_get_every_message_up_to_the_damage(tmp_path, threads):
    paths = [tmp_path / f"{name}.ipfix" for name in ("first", "cut", "last")]
    made = [json.loads(flowfold("generate", "-o", path, "--records", 30_000, "--seed", 1).stdout) for path in paths]
    whole = paths[1].read_bytes()
    paths[1].write_bytes(whole + bytes(range(1, 200)) + whole)
    done = flowfold("aggregate", "--value", "octetDeltaCount", "--threads", threads, *paths, code=1)
    assert json.loads(done.stdout)["octetDeltaCount"] == sum(each["octets"] for each in made)
    assert f"cut.ipfix: at offset {len(whole)}" in done.stderr
