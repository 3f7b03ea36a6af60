"""Keys: reduction, replacement and anonymisation (RFC 7015, section 5.2)."""

import ipaddress
import random

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet
from yacryptopan import CryptoPAn

from rules.flows import DESTINATION, FLOWS, OCTETS, PACKETS, PORT, SOURCE, columns, flow, ipfix_file
from support import Exporter, Template, aggregate, flowfold, ipfix, pcap, udp_frame, write_config

SOURCE6 = "sourceIPv6Address"


def sources(*addresses):
    return [flow(**{SOURCE6 if ":" in address else SOURCE: address}) for address in addresses]


def test_a_masked_address_gains_its_prefix_length(fold):
    flows = sources("192.0.2.1", "192.0.2.200", "2001:db8:1:2::1")
    rows = fold(flows, name="r", keys=[{"field": "sourceIPAddress", "mask": {"v4": 24, "v6": 48}}], values=[FLOWS])
    assert sorted(rows, key=lambda row: row[FLOWS]) == [
        {"rule": "r", SOURCE6: "2001:db8:1::", "sourceIPv6PrefixLength": 48, FLOWS: 1},
        {"rule": "r", SOURCE: "192.0.2.0", "sourceIPv4PrefixLength": 24, FLOWS: 2},
    ]


def test_the_two_versions_stay_apart_under_any_mask(fold):
    rows = fold(sources("0.0.0.1", "::1", "::ffff:0.0.0.1"), keys=[{"field": "sourceIPAddress/0/0", "as": "net"}])
    assert columns(rows, "net", "netPrefixLength", FLOWS) == [("0.0.0.0", 0, 1), ("::", 0, 2)]


def test_an_address_key_has_a_default(fold):
    rows = fold([*sources("2001:db8::1"), flow()], keys=[{"field": "sourceIPAddress", "default": "0.0.0.0"}])
    assert columns(rows, SOURCE, SOURCE6) == [(None, "2001:db8::1"), ("0.0.0.0", None)]


@pytest.mark.parametrize(
    ("step", "want"),
    [
        ({"ranges": ["1024-49151", "49152-"]}, [(80, 1), (1023, 1), (1024, 2), (49152, 1)]),
        ({"bucket": 1024}, [(0, 2), (1024, 1), (48128, 1), (64512, 1)]),
        ({"bits": 0x8000}, [(0, 3), (32768, 2)]),
    ],
    ids=str,
)
def test_numbers_are_reduced(fold, step, want):
    flows = [flow(**{PORT: port}) for port in (80, 1023, 1024, 49151, 65535)]
    assert columns(fold(flows, keys=[{"field": PORT, **step}]), PORT, FLOWS) == want


def test_a_counter_is_promoted_to_a_key(fold):
    flows = [flow(**{PACKETS: packets}) for packets in (1, 1, 5)]
    rows = fold(flows, keys=[{"field": PACKETS, "as": "packetsPerFlow"}], values=[FLOWS, PACKETS])
    assert columns(rows, "packetsPerFlow", FLOWS, PACKETS) == [(1, 2, 2), (5, 1, 5)]


def test_text_is_the_same_key_whether_padded_or_of_variable_length(tmp_path):
    padded, variable = Template(256, ("applicationName", 16)), Template(257, "applicationName")
    message = ipfix(padded, variable, padded.data(["web"], ["mail"]), variable.data(["web"], [""]))
    rows, _ = aggregate(tmp_path, {"rules": [{"keys": ["applicationName"]}]}, message)
    assert columns(rows, "applicationName", FLOWS) == [("mail", 1), ("web", 2)]


def test_mac_addresses_are_keys_whole_or_by_vendor(fold):
    mac = "sourceMacAddress"
    flows = [flow(**{mac: f"00:00:5e:00:53:0{last}"}) for last in (1, 1, 2)]
    assert columns(fold(flows, keys=[mac]), mac, FLOWS) == [("00:00:5e:00:53:01", 2), ("00:00:5e:00:53:02", 1)]
    assert columns(fold(flows, keys=[{"field": mac, "bits": "ff:ff:ff:00:00:00"}]), mac, FLOWS) == [
        ("00:00:5e:00:00:00", 3)
    ]


def test_signed_floating_and_boolean_keys(tmp_path):
    names = ["mibObjectValueInteger", "samplingProbability", "dot1qDEI"]
    full, reduced = Template(256, *names), Template(257, (names[0], 1), (names[1], 4), names[2])
    message = ipfix(full, reduced, full.data([-3, 0.5, True], [3, 0.25, False]), reduced.data([-3, 0.5, True]))
    rows, _ = aggregate(tmp_path, {"rules": [{"keys": names}]}, message)
    assert columns(rows, *names, FLOWS) == [(-3, 0.5, True, 2), (3, 0.25, False, 1)]


def test_the_exporter_and_its_domain_are_keys(tmp_path):
    senders = [("192.0.2.1", "192.0.2.9", 7), ("192.0.2.1", "192.0.2.9", 8), ("2001:db8::1", "2001:db8::9", 7)]
    capture = pcap(udp_frame(Exporter(domain).message(flow()), (a, 50000), (b, 4739)) for a, b, domain in senders)
    rows, _ = aggregate(tmp_path, {"rules": [{"keys": ["exporterIPAddress", "observationDomainId"]}]}, capture)
    assert columns(rows, "exporterIPv4Address", "exporterIPv6Address", "observationDomainId") == [
        (None, "2001:db8::1", 7),
        ("192.0.2.1", None, 7),
        ("192.0.2.1", None, 8),
    ]


def test_vendor_elements_are_keys_by_number_or_by_name(tmp_path):
    template = Template(256, ("9/1", 4), ("9/2", 8), ("9/3", 2))
    message = ipfix(template, template.data([7, b"blue", 2], [7, b"blue", 3]))
    elements = {
        "zone": {"id": "9/2", "type": "string"},
        "retries": {"id": "9/3", "type": "unsigned16", "semantics": "deltaCounter"},
    }
    rule = {"name": "r", "keys": ["9/1", "zone"], "values": ["retries"]}
    rows, _ = aggregate(tmp_path, {"elements": elements, "rules": [rule]}, message)
    assert rows == [{"rule": "r", "9/1": 7, "zone": "blue", "retries": 5}]


NETWORKS = {"maps": {"net": {"entries": {"10.0.0.0/8": "wide", "10.1.2.128/25": "narrow", "2001:db8::/32": "six"}}}}


def test_the_longest_prefix_wins_and_a_miss_needs_a_default(fold):
    flows = sources("10.1.2.127", "10.1.2.128", "10.1.3.0", "11.0.0.0", "2001:db8::1")
    key = {"field": "sourceIPAddress", "map": "net", "as": "site"}
    found = [("narrow", 1), ("six", 1), ("wide", 2)]
    assert columns(fold(flows, NETWORKS, keys=[key]), "site", FLOWS) == found
    assert fold.stats["events"]["unmatched_flows"] == 1
    assert columns(fold(flows, NETWORKS, keys=[key | {"default": "?"}]), "site", FLOWS) == [("?", 1), *found]


@pytest.mark.parametrize(
    ("field", "entries", "values"),
    [
        ("ingressInterface", {"1": "a", "10-19": "a", "15": "b"}, (1, 19, 15)),
        ("interfaceName", {"eth0": "a", "eth1": "a", "eth10": "b"}, ("eth0", "eth1", "eth10")),
        (
            "sourceMacAddress",
            {"0000.5e00.5301": "a", "00-00-5E-00-53-02": "b"},
            ("00:00:5e:00:53:01",) * 2 + ("00:00:5e:00:53:02",),
        ),
    ],
)
def test_exact_values_are_replaced(fold, field, entries, values):
    flows, key = [flow(**{field: value}) for value in values], {"field": field, "map": "m", "as": "customer"}
    assert columns(fold(flows, {"maps": {"m": {"entries": entries}}}, keys=[key]), "customer", FLOWS) == [
        ("a", 2),
        ("b", 1),
    ]


def test_a_map_fills_in_only_where_the_exporter_sent_zero(fold):
    asn = "bgpSourceAsNumber"
    flows = [
        flow(octets=1, **{SOURCE: "10.0.0.1", asn: 64999}),
        flow(octets=2, **{SOURCE: "10.0.0.1", asn: 0}),
        flow(octets=4, **{SOURCE: "10.0.0.1"}),
        flow(octets=8, **{SOURCE: "11.0.0.1", asn: 64500}),
        flow(octets=16, **{SOURCE: "11.0.0.1", asn: 0}),
    ]
    key = {"field": SOURCE, "map": "m", "as": asn, "fill": True, "default": 0}
    rows = fold(flows, {"maps": {"m": {"entries": {"10.0.0.0/8": "AS64500"}}}}, keys=[key])
    assert columns(rows, asn, OCTETS) == [(0, 16), (64500, 14), (64999, 1)]


def test_a_large_routing_table_agrees_with_a_plain_search(tmp_path):
    draw = random.Random(1)
    lengths = draw.choices([8, 16, 19, 22, 24, 24, 24, 27, 32], k=60_000)
    table = {(draw.getrandbits(27) >> 32 - length << 32 - length, length): draw.randrange(70_000) for length in lengths}
    lines = (f"{ipaddress.ip_address(network)}/{length},{asn}\n" for (network, length), asn in table.items())
    (tmp_path / "asn.csv").write_text("".join(lines))
    addresses = {
        network + draw.choice([0, 1, 2 ** (32 - length)]) for network, length in draw.sample(list(table), 3000)
    }

    def search(address):
        covering = ((address >> 32 - length << 32 - length, length) for length in range(32, 0, -1))
        return next((table[prefix] for prefix in covering if prefix in table), 0)

    want = sorted((str(ipaddress.ip_address(address)), search(address)) for address in addresses)
    keys = [SOURCE, {"field": SOURCE, "map": "asn", "as": "asn", "default": 0}]
    flows = ipfix_file(sources(*(address for address, _ in want)))
    rows, _ = aggregate(tmp_path, {"maps": {"asn": "asn.csv"}, "rules": [{"keys": keys}]}, flows)
    assert columns(rows, SOURCE, "asn") == want


@pytest.mark.parametrize(
    ("record", "field", "want"),
    [
        (
            lambda n: {"autonomous_system_number": 64500 + n, "autonomous_system_organization": "x"},
            None,
            [64500, 64501],
        ),
        (lambda n: {"continent": {"code": "EU"}, "country": {"iso_code": ["CH", "FR"][n]}}, None, ["CH", "FR"]),
        (
            lambda n: {"subdivisions": [{"names": {"de": ["Genf", "Zürich"][n]}}]},
            "subdivisions.0.names.de",
            ["Genf", "Zürich"],
        ),
    ],
    ids=["as", "country", "path"],
)
def test_maxmind_databases(fold, tmp_path, record, field, want):
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True)
    writer.insert_network(IPSet(["192.0.2.0/25"]), record(0))
    writer.insert_network(IPSet(["2001:db8::/32"]), record(1))
    writer.insert_network(IPSet(["198.51.100.0/24"]), record(1))
    writer.to_db_file(str(tmp_path / "geo.mmdb"))
    flows = sources("192.0.2.127", "192.0.2.128", "2001:db8::1", "198.51.100.1")
    maps = {"maps": {"geo": {"file": "geo.mmdb", "field": field}}}
    rows = fold(flows, maps, keys=[{"field": "sourceIPAddress", "map": "geo", "as": "where"}])
    assert columns(rows, "where", FLOWS) == [(want[0], 1), (want[1], 2)]


KEY = bytes(range(7, 39))


@pytest.mark.parametrize("stored", [KEY, KEY.hex().encode() + b"\r\n", None], ids=["octets", "hex file", "inline"])
def test_pseudonyms_are_those_of_another_crypto_pan(fold, tmp_path, stored):
    draw = random.Random(2)
    addresses = [str(ipaddress.ip_address(draw.randbytes(size))) for size in (4, 16) for _ in range(40)]
    addresses += ["0.0.0.0", "255.255.255.255", "192.0.2.1", "192.0.2.2", "2001:db8::1"]
    (tmp_path / "secret").write_bytes(stored or b"")
    secret = {"key_file": "secret"} if stored else {"key": KEY.hex()}
    rows = fold(
        sources(*addresses), keys=["sourceIPAddress", {"field": "sourceIPAddress", "anonymize": secret, "as": "alias"}]
    )
    got = {row.get(SOURCE) or row[SOURCE6]: row["alias"] for row in rows}
    assert got == {address: CryptoPAn(KEY).anonymize(address) for address in addresses}


def test_an_anonymised_prefix_is_the_pseudonyms_prefix(fold):
    flows = [flow(**{DESTINATION: f"192.0.2.{host}"}) for host in (1, 200)]
    rows = fold(flows, keys=[{"field": DESTINATION, "mask": 24, "anonymize": {"key": KEY.hex()}}])
    assert columns(rows, DESTINATION, FLOWS) == [(CryptoPAn(KEY).anonymize("192.0.2.1").rpartition(".")[0] + ".0", 2)]


def test_a_mask_that_leaves_a_version_whole_is_warned_of(tmp_path):
    def warnings(mask):
        config = write_config(tmp_path, {"rules": [{"keys": [{"field": "sourceIPAddress", "mask": mask}]}]})
        return flowfold("check", "-c", config).stderr

    assert "IPv6 addresses stay whole" in warnings({"v4": 24})
    assert "IPv4 addresses stay whole" in warnings({"v6": 48})
    assert "stay whole" not in warnings({"v4": 24, "v6": 128})
