"""Real routers' sessions, against tables worked out from what TShark reads in them."""

import re
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from support import need_program, run, shared

CAPTURES = ["bmp/cisco-rd-instances", "bmp/frr-peer-down", "bmp/huawei-loc-rib", "cisco-iosxr-with-bmp"]
GLOBAL = "0:0"
LOCAL_RIB, POST_POLICY, PRE_POLICY = range(3)
# TShark has three ways to show a prefix.
PREFIXES = re.compile(
    r"Label Stack=.*?(?:RD=(?P<rd>\S+), )?IPv.=(?P<labelled>\S+)"
    r"|Prefix Length: (?P<bits>\d+)\n.*\n +Route Distinguisher: (?P<vpn>\S+)\n.* prefix: (?P<address>\S+)"
    r"|^ +(?P<plain>[\da-f.:]+/\d+)$",
    re.MULTILINE,
)


def tshark(path, *options):
    return run(need_program("tshark"), "-r", path, "-d", "tcp.port==1790,bmp", *options).stdout


def field(name, text, default=None):
    found = re.search(rf"^ +{name}: +(.*?) *$", text, re.MULTILINE)
    return found[1] if found else default


def number(name, text, default=None):
    return int(re.search(r"(\d+)\)?$", field(name, text, str(default)))[1])


def prefixes(text):
    for found in PREFIXES.finditer(text):
        prefix = found["labelled"] or found["plain"] or f"{found['address']}/{int(found['bits']) - 88}"
        yield found["rd"] or found["vpn"], ip_network(prefix)


def tables(path):
    """For each distinguisher, the attributes of each prefix's best route."""
    routes, sent, own_as = {}, set(), {}
    for text in tshark(path, "-Y", "bmp", "-O", "bmp,bgp").split("BGP Monitoring Protocol, Type ")[1:]:
        if "Per Peer Header" not in text:
            continue
        is_local, instance = "Loc-RIB Instance Peer" in text, field("Peer Distinguisher", text)
        peer = is_local, instance, ip_address(field("Address", text))
        if text.startswith("Peer Up"):
            own_as[peer] = number("AS Number", text)
        elif text.startswith("Peer Down"):
            routes = {key: route for key, route in routes.items() if key[3] != peer}
            sent = {key for key in sent if key[3] != peer}
        elif text.startswith("Route Monitoring"):
            view = LOCAL_RIB if is_local else POST_POLICY if "Post-policy: Set" in text else PRE_POLICY
            safi = number(r"Subsequent address family identifier \(SAFI\)", text, 1)
            path = field("AS Path segment", text, "").split()
            if not is_local and path[:1] == [str(own_as.get(peer))] != [field("ASN", text)]:
                del path[0]
            rank = -number("Local preference", text, 100), len(path), number("Origin", text, 0)
            rank += number("Multiple exit discriminator", text, 0), peer[2].version, peer[2]
            for vpn, net in prefixes(text):
                feed = vpn or instance, (net.version, safi), view, peer
                sent.add(feed)
                routes.pop((*feed, net), None)
                if "Network Layer Reachability Information" in text:
                    hop = re.search(r"Next hop: +(?:RD=\S+ )?(?:IPv.=)?(?:::ffff:)?(\S+)", text)
                    route = {"prefix": str(net), "as_path": " ".join(path), "next_hop": hop[1] if hop else "0.0.0.0"}
                    routes[*feed, net] = (not is_local, *rank, safi), route
    best = {GLOBAL: {}}
    for (table, family, view, peer, net), (_, route) in sorted(routes.items(), key=lambda item: item[1][0]):
        hiding = (of for of in sent if of[:2] == (table, family) and of[2] < view)
        if not any(of[2] == LOCAL_RIB or of[3] == peer for of in hiding):
            best.setdefault(table, {}).setdefault(net, route)
    return best


@pytest.mark.parametrize("name", CAPTURES)
def test_the_global_table_and_the_largest_vpns_are_what_tshark_shows(station, name):
    path = shared(f"corpus/{name}.pcap")
    session = bytes.fromhex(tshark(path, "-Y", "tcp.dstport == 1790", "-T", "fields", "-e", "tcp.payload"))
    best = tables(path)
    vpns = Counter({table: len(routes) for table, routes in best.items() if table != GLOBAL})
    assert vpns
    for table in [GLOBAL, *dict(vpns.most_common(3))]:
        rib = station(**({} if table == GLOBAL else {"distinguisher": table}))
        rib.connect(session).close()
        rib.wait_for_counts("sessions_ended", closed=1)
        # TShark does not show IPv6 VPN routes whose distinguisher has an AS number of four octets.
        is_all_shown = int(table.partition(":")[0]) < 65536
        found = sum(router["prefixes"] for router in rib.report()["routers"])
        assert found == len(best[table]) if is_all_shown else found >= len(best[table]), table
        wanted = {}
        for address in {net[-1] for routes in best.values() for net in routes if is_all_shown or net.version == 4}:
            covering = max((net for net in best[table] if address in net), key=lambda net: net.prefixlen, default=None)
            wanted[str(address)] = best[table].get(covering, {"prefix": ""})
        rib.expect(wanted, timeout=2)
