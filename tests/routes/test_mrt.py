"""Table dumps as maps, with bgpdump as the second opinion."""

import bz2
import gzip
import random
from ipaddress import ip_address, ip_network

import pytest

from routes.messages import (
    AS_SEQUENCE,
    Peer,
    attribute,
    attributes,
    mrt,
    nlri,
    peer_index,
    rib_record,
    segment,
    table_dump,
)
from routes.probing import KEYS, RULE, Station, flows, source_of
from routes.speakers import frr_router, gobgp_router, neighbour
from support import aggregate, flowfold, need_program, run, wait_until, write_config

PEERS = [Peer("192.0.2.9"), Peer("192.0.2.8", 64502), Peer("2001:db8::8", 64503)]


def config(path, **settings):
    return {"maps": {"rib": {"file": path, **settings}}, "rules": [{"interval": "none", "keys": KEYS}]}


def look_up(folder, path, addresses, **settings):
    messages = b"".join(flows(addresses[at : at + 100]) for at in range(0, len(addresses), 100))
    return {source_of(row): row for row in aggregate(folder, config(path, **settings), messages)[0]}


def best_by_bgpdump(path, only_peer=None):
    best = {}
    for line in run(need_program("bgpdump"), "-m", path).stdout.splitlines():
        kind, _, _, peer, _, prefix, *rest = line.split("|")
        path_id = int(rest.pop(0)) if kind.endswith("_AP") else 0
        as_path, origin, next_hop, preference, med, communities = rest[:6]
        by_path = -(int(preference) or 100), len(as_path.split()), ["IGP", "EGP", "INCOMPLETE"].index(origin), int(med)
        rank = *by_path, ":" in peer, ip_address(peer), path_id
        route = {"prefix": prefix, "as_path": as_path, "next_hop": next_hop, "communities": communities}
        route |= {"origin_as": int(as_path.split()[-1]), "neighbor_as": int(as_path.split()[0])}
        if only_peer in (None, peer) and (prefix not in best or rank < best[prefix][0]):
            best[prefix] = rank, route
    return {ip_network(prefix): route for prefix, (_, route) in best.items()}


def agrees_with_bgpdump(folder, path, **settings):
    """Returns the number of prefixes."""
    best = best_by_bgpdump(path, settings.get("peer"))
    addresses = {edge for net in best for edge in (net[0], net[-1], net[-1] + 1)}
    rows = look_up(folder, path, list(map(str, addresses)), **settings)
    for address in addresses:
        covering = max((net for net in best if address in net), key=lambda net: net.prefixlen, default=None)
        assert best.get(covering, {"origin_as": 0}).items() <= rows[str(address)].items()
    return len(best)


def random_dump(version):
    draw, records = random.Random(version), [peer_index(PEERS)] * (version == 2)
    prefixes = {ip_network((10 << 24 | draw.getrandbits(16) << 4, draw.randint(12, 32)), False) for _ in range(150)}
    prefixes |= {
        ip_network((0x2001 << 112 | draw.getrandbits(9) << 80, draw.randint(36, 64)), False) for _ in range(80)
    }
    for net in prefixes:
        entries = []
        for peer in draw.sample(range(3 if version == 2 else 2), draw.randint(1, 2)):
            path = [PEERS[peer].number, *draw.sample(range(1, 60000), draw.randint(0, 2))]
            route = attributes(
                segment(AS_SEQUENCE, path, 2 * version),
                f"192.0.2.{peer + 1}" if net.version == 4 else None,
                *(draw.randrange(3), draw.choice([None, 1, 2]), draw.choice([None, None, 90, 110])),
                [(64500, draw.randrange(9))] * draw.randrange(2),
            )
            six = attribute(14, b"\x10" + ip_address(f"2001:db8::{peer + 1}").packed) * (net.version == 6)
            entries.append((peer, route + six))
        if version == 2:
            records.append(rib_record(net.version // 2 - 1, nlri(str(net)), entries, add_path=draw.random() < 0.3))
        elif net.version == 4:
            records += [table_dump(str(net), PEERS[peer], route) for peer, route in entries]
    return b"".join(records)


def written(folder, content):
    (folder / "rib").write_bytes(content)
    return folder / "rib"


@pytest.mark.parametrize("settings", [{}, {"peer": "192.0.2.9"}])
@pytest.mark.parametrize("version", [1, 2])
def test_the_best_routes_are_those_that_bgpdump_shows(tmp_path, version, settings):
    assert agrees_with_bgpdump(tmp_path, written(tmp_path, random_dump(version)), **settings) > 50


def test_the_dumps_of_frr(net, tmp_path):
    with neighbour(net, tmp_path) as speaker, frr_router(net, tmp_path, "post-policy"):
        announce(speaker)

        def dump():
            command = f"dump bgp routes-mrt {tmp_path}/rib"
            run(need_program("vtysh"), "--vty_socket", tmp_path, "-d", "bgpd", "-c", "configure", "-c", command)
            return wait_until((tmp_path / "rib").exists, "a dump") and len(best_by_bgpdump(tmp_path / "rib")) == 3

        wait_until(dump, "all routes in the dump")
    assert agrees_with_bgpdump(tmp_path, tmp_path / "rib") == 3


@pytest.mark.timeout(180)
def test_the_dumps_of_gobgpd(net, tmp_path):
    # It reads digits in a path as a time format, and dumps at most once a minute.
    dumping = '[[mrt-dump]]\nconfig = { dump-type = "table", file-name = "rib", dump-interval = 60 }\n'
    with neighbour(net, tmp_path) as speaker, gobgp_router(net, tmp_path, None, dumping):
        announce(speaker)
        wait_until(lambda: (tmp_path / "rib").stat().st_size, "a dump", 90)
    assert agrees_with_bgpdump(tmp_path, tmp_path / "rib") == 3


def announce(speaker):
    speaker.wait_for_peer()
    speaker.command("global rib add 198.51.100.0/24 aspath 64510 community 64501:1")
    speaker.command("global rib add 198.51.100.128/25 aspath 64502,4200000001")
    speaker.command("global rib add -a ipv6 2001:db8:1::/48 aspath 64513 nexthop 2001:db8::2")


def dump_of(origin, prefix="10.0.0.0/8", view=b""):
    return peer_index(PEERS, view) + rib_record(1 + (":" in prefix), nlri(prefix), [(0, attributes([origin]))])


def origins(folder, content):
    rows = look_up(folder, written(folder, content), ["10.0.0.1", "11.0.0.1", "2001:db8::1"])
    return [rows[address]["origin_as"] for address in sorted(rows)]


def check(folder, content, code=0, **settings):
    done = flowfold("check", "-c", write_config(folder, config(written(folder, content), **settings)), code=None)
    assert bool(done.returncode) == bool(code), done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("name", ["gzip", "bzip2", "zstd"])
def test_a_compressed_dump_is_told_by_its_content(tmp_path, name):
    compress = {"gzip": gzip.compress, "bzip2": bz2.compress}.get(name) or (
        lambda content: run(need_program("zstd"), input=content, text=False).stdout
    )
    assert origins(tmp_path, compress(dump_of(1)) + compress(dump_of(2))) == [2, 0, 0]
    assert "cut short" in check(
        tmp_path, compress(peer_index(PEERS)) + compress(dump_of(1)[len(peer_index(PEERS)) :])[:-12], 1
    )


def test_of_several_dumps_the_last_whole_one_counts(tmp_path):
    dumps = dump_of(1, "11.0.0.0/8") + dump_of(1, "2001:db8::/32") + dump_of(2)
    assert origins(tmp_path, dumps) == origins(tmp_path, dumps + dump_of(3)[:-1]) == [2, 0, 0]
    assert "cut short in record 8, so the last whole dump is used" in check(tmp_path, dumps + dump_of(3)[:-1])
    assert origins(tmp_path, dump_of(4, view=b"master4") + dump_of(6, "2001:db8::/32", b"master6")) == [4, 0, 6]


def test_what_is_skipped_is_said(tmp_path):
    content = (
        dump_of(1) + rib_record(1, nlri("11.0.0.0/8"), [(0, attributes(b"\2\3")), (7, b"")]) + mrt(13, 6, bytes(9))
    )
    said = check(tmp_path, content)
    assert "2 routes were skipped, the first because the AS_PATH attribute is malformed" in said
    assert "1 records of VPNs or other families were skipped" in said
    assert origins(tmp_path, content) == [1, 0, 0]


@pytest.mark.parametrize(
    ("content", "settings", "cause"),
    [
        (mrt(16, 4, bytes(40)) * 3, {}, "has BGP updates (BGP4MP), not a table"),
        (dump_of(1)[:-3], {}, "cut short in record 2"),
        (peer_index(PEERS), {}, "has no unicast routes"),
        (dump_of(1)[len(peer_index(PEERS)) :], {}, "no index of peers"),
        (dump_of(1) + b"\xff" * 12, {}, "record 3 claims 4294967295 octets"),
        (dump_of(1), {"peer": "192.0.2.1"}, "no routes from peer 192.0.2.1, but has some from 192.0.2.9"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_gives_no_table_is_refused_with_the_cause(tmp_path, content, settings, cause):
    assert cause in check(tmp_path, content, 1, **settings)


def test_a_reload_reads_the_dump_again_and_keeps_the_old_one_if_that_fails(tmp_path, mediator, cleanup):
    settings = config(written(tmp_path, dump_of(1))) | {"rules": [RULE]}
    rib = Station(mediator(settings), 0, cleanup)
    rib.expect({"10.0.0.1": 1})
    for content in (dump_of(2), dump_of(3)[:-1]):
        written(tmp_path, content)
        rib.running.reload(settings)
        rib.expect({"10.0.0.1": 2})
    assert "cut short" in rib.running.log


@pytest.mark.parametrize("name", ["as_path", "communities"])
def test_an_empty_attribute_can_be_matched(tmp_path, name):
    routes = {"10.0.0.0/8": attributes([]), "11.0.0.0/8": attributes([1], communities=[(1, 2)])}
    records = (rib_record(1, nlri(prefix), [(0, route)]) for prefix, route in routes.items())
    settings = config(written(tmp_path, peer_index(PEERS) + b"".join(records)))
    settings["fields"] = {"text": {"field": "sourceIPAddress", "map": "rib", "attribute": name}}
    for pattern, source in [("", "10.0.0.1"), ({"not": ""}, "11.0.0.1")]:
        settings["rules"][0]["match"] = {"text": pattern}
        rows, _ = aggregate(tmp_path, settings, flows(["10.0.0.1", "11.0.0.1", "12.0.0.1"]))
        assert [source_of(row) for row in rows] == [source]


@pytest.mark.parametrize("name", ["bgpNextHopIPv4Address", "bgpNextHopIPv6Address"])
def test_a_next_hop_needs_a_name_for_both_versions(tmp_path, name):
    key = {"field": "sourceIPAddress", "map": "rib", "attribute": "next_hop", "as": name}
    settings = config(written(tmp_path, dump_of(1))) | {"rules": [{"keys": [key]}]}
    said = flowfold("check", "-c", write_config(tmp_path, settings), code=2).stderr
    assert "did you mean `bgpNextHopIPAddress`?" in said
