"""sFlow v5: what a sample comes to, and what is counted of the rest."""

import ipaddress
import json

import pytest

from support import aggregate, flowfold, millis, parse_rows, pcap, sflow, total, udp_frame
from support.sflow import datagram, header, sample, structure, words

SENDER, AGENT = "192.0.2.1", "203.0.113.9"
OCTETS, PACKETS, FRAME_OCTETS = "octetDeltaCount", "packetDeltaCount", "layer2OctetDeltaCount"
V4 = udp_frame(bytes(972), ("10.0.0.1", 1234), ("10.0.0.2", 53))
V6 = udp_frame(bytes(952), ("2001:db8::1", 1234), ("2001:db8::2", 53))
MACS, IP = V4[:12], V4[14:]
ARP = MACS + b"\x08\x06" + bytes(46)
LABEL = bytes.fromhex("00064140")
PACKET = header(V4)
BY_AGENT = {"interval": "none", "keys": ["exporterIPAddress"], "values": [OCTETS, PACKETS, FRAME_OCTETS]}


def capture(*datagrams, port=6343):
    """Each datagram comes from SENDER, unless it is given after another sender."""
    sent = [each if isinstance(each, tuple) else (SENDER, each) for each in datagrams]
    return pcap(udp_frame(payload, (sender, 50000), ("192.0.2.2", port)) for sender, payload in sent)


def fold(folder, *datagrams, **config):
    return aggregate(folder, {"rules": [BY_AGENT]} | config, capture(*datagrams))


def dumped(folder, *samples):
    (folder / "in.pcap").write_bytes(capture(datagram(*samples)))
    return parse_rows(flowfold("dump", folder / "in.pcap").stdout)


def counted(counts):
    return {name: count for name, count in counts.items() if count}


def ip_fields(kind, source, destination):
    addresses = [ipaddress.ip_address(each).packed for each in (source, destination)]
    return structure(kind, words(1000, 17), *addresses, words(1234, 53, 0, 0))


OF_V4 = {"sourceIPv4Address": "10.0.0.1", "destinationIPv4Address": "10.0.0.2"}
OF_V6 = {"sourceIPv6Address": "2001:db8::1", "destinationIPv6Address": "2001:db8::2"}
PACKETS_OF_1000_OCTETS = {
    "Ethernet": (PACKET, OF_V4 | {FRAME_OCTETS: 1018, "sourceMacAddress": "02:00:00:00:00:01", "vlanId": None}),
    "IPv6": (header(V6), OF_V6 | {"ethernetType": 0x86DD, "ipTTL": 64}),
    "VLAN": (header(MACS + b"\x81\x00\x20\x07" + V4[12:]), OF_V4 | {"vlanId": 7, "dot1qCustomerVlanId": None}),
    "QinQ": (
        header(MACS + b"\x88\xa8\x00\x07\x81\x00\x00\x09" + V6[12:]),
        OF_V6 | {"vlanId": 7, "dot1qVlanId": 7, "dot1qCustomerVlanId": 9, FRAME_OCTETS: 1026},
    ),
    "MPLS": (header(MACS + b"\x88\x47" + LABEL + IP), OF_V4 | {"mplsTopLabelStackSection": "000641"}),
    "bare IPv4": (header(IP, protocol=11), OF_V4 | {"sourceMacAddress": None}),
    "bare IPv6": (header(V6[14:], protocol=12), OF_V6),
    "bare MPLS": (header(LABEL + IP, protocol=13), OF_V4),
    "PPP": (header(b"\xff\x03\x00\x21" + IP, protocol=7), OF_V4),
    "offloaded": (header(V4[:16] + bytes(2) + V4[18:]), OF_V4),
    "IPv4 record": (ip_fields(3, "10.0.0.1", "10.0.0.2"), OF_V4 | {FRAME_OCTETS: None}),
    "IPv6 record": (ip_fields(4, "2001:db8::1", "2001:db8::2"), OF_V6),
}


@pytest.mark.parametrize("expanded", [False, True], ids=["plain", "expanded"])
@pytest.mark.parametrize(("record", "fields"), PACKETS_OF_1000_OCTETS.values(), ids=PACKETS_OF_1000_OCTETS)
def test_a_packet_has_its_fields_however_it_is_described(tmp_path, record, fields, expanded):
    [row] = dumped(tmp_path, sample(record, rate=10, interfaces=(5, 6), expanded=expanded))
    fields = fields | {OCTETS: 1000, PACKETS: 1, "samplingInterval": 10, "exporter": AGENT, "protocolIdentifier": 17}
    fields |= {"sourceTransportPort": 1234, "destinationTransportPort": 53, "ingressInterface": 5, "egressInterface": 6}
    assert {name: row.get(name) for name in fields} == fields


@pytest.mark.parametrize("order", [1, -1])
def test_the_header_goes_before_the_agents_own_fields(tmp_path, order):
    ethernet = structure(2, words(99), bytes(16), words(0x0800))
    [row] = dumped(tmp_path, sample(*[PACKET, ethernet, ip_fields(3, "10.9.9.9", "10.9.9.9")][::order]))
    assert (row["sourceIPv4Address"], row[FRAME_OCTETS]) == ("10.0.0.1", 1018)


def test_what_a_short_header_lacks_is_absent(tmp_path):
    rows = dumped(tmp_path, *(sample(header(V4, sampled=length)) for length in (38, 36, 20, 3)))
    names = "destinationTransportPort", "sourceIPv4Address", "sourceMacAddress", FRAME_OCTETS
    assert [sum(name in row for name in names) for row in rows] == [4, 3, 2, 1]


def test_the_extensions_are_fields_like_any_other(tmp_path):
    v4 = sflow.router("10.0.0.254", 24, 16), sflow.gateway("2001:db8::9", 64496, 64501, 64502, [64503, 64504], [64505])
    v6 = sflow.router(None, 48, 32), sflow.gateway("10.0.0.9", 64496, 64501, 0)
    keys = ["vlanId", "postVlanId", "bgpSourceAsNumber", "bgpPrevAdjacentAsNumber", "bgpNextAdjacentAsNumber"]
    keys += ["bgpDestinationAsNumber"]
    samples = sample(*v4, sflow.switch(7, 8), PACKET), sample(header(V6), sflow.switch(0xFFFFFFFF, 9), *v6)
    rows, _ = fold(tmp_path, datagram(*samples), rules=[{"keys": keys}])
    found = sorted([row[key] for key in keys] for row in rows)
    assert found == [[0, 9, 64501, 0, 0, 64496], [7, 8, 64501, 64502, 64503, 64505]]
    routed = [
        {name: row[name] for name in row if "Hop" in name or "Prefix" in name} for row in dumped(tmp_path, *samples)
    ]
    assert routed == [
        {"sourceIPv4PrefixLength": 24, "destinationIPv4PrefixLength": 16}
        | {"ipNextHopIPv4Address": "10.0.0.254", "bgpNextHopIPv6Address": "2001:db8::9"},
        {"sourceIPv6PrefixLength": 48, "destinationIPv6PrefixLength": 32, "bgpNextHopIPv4Address": "10.0.0.9"},
    ]


@pytest.mark.parametrize("expanded", [False, True], ids=["plain", "expanded"])
def test_special_interfaces_are_not_taken_for_ports(tmp_path, expanded):
    statuses = {7: 64, 0: 0, 0x3FFFFFFF: 192, 0x40000007: 128, 0x80000007: 64}
    rows = dumped(tmp_path, *(sample(PACKET, interfaces=(0x3FFFFFFF, port), expanded=expanded) for port in statuses))
    assert {row["egressInterface"]: row["forwardingStatus"] for row in rows} == statuses
    assert {row["ingressInterface"] for row in rows} == {0x3FFFFFFF}


def test_each_sample_is_scaled_by_its_own_rate_and_dated_by_its_arrival(tmp_path):
    rates = [1, 1000, 65536, 1000]
    samples = [*(sample(PACKET, rate=rate) for rate in rates), sample(header(ARP), rate=10)]
    [row], stats = fold(tmp_path, datagram(*samples), rules=[BY_AGENT | {"interval": "span"}])
    assert (row[OCTETS], row[FRAME_OCTETS]) == (1000 * sum(rates) + 640, 1018 * sum(rates) + 640)
    assert (row[PACKETS], millis(row["flowEndMilliseconds"])) == (sum(rates) + 10, 1_700_000_000_001)
    assert (stats["exporters"][0]["guesses"], counted(stats["events"])) == ({}, {})


def test_a_sample_without_a_rate_is_counted_as_such(tmp_path):
    [row], stats = fold(tmp_path, datagram(sample(PACKET, rate=0)))
    assert (row[OCTETS], counted(stats["events"])) == (1000, {"flows_without_sampling_rate": 1})


def test_the_agent_is_the_exporter_and_allow_goes_by_the_sender(tmp_path):
    agents = [AGENT, "2001:db8::7", "203.0.113.10", None, "0.0.0.0"]
    sent = [datagram(sample(PACKET), agent=agent, sequence=number) for number, agent in enumerate(agents, 1)]
    devices = {AGENT: {"sampling_rate": 2}, SENDER: {"sampling_rate": 3}}
    forged = ("192.0.2.99", datagram(sample(PACKET), agent=SENDER))
    rows, stats = fold(tmp_path, *sent, forged, exporters={"allow": [SENDER], "devices": devices})
    found = {row.get("exporterIPv4Address") or row["exporterIPv6Address"]: row[PACKETS] for row in rows}
    assert found == {AGENT: 2, "2001:db8::7": 3, "203.0.113.10": 3, SENDER: 6}
    assert {(each["address"], each["sflow"]) for each in stats["exporters"]} == {(agent, True) for agent in found}
    assert counted(stats["lost"]) == {"not_allowed": 1}


def test_a_sender_that_names_ever_more_agents_leaves_room_for_others(tmp_path):
    flood = [datagram(sample(PACKET), agent=f"10.1.0.{number}") for number in range(1, 30)]
    other = ("192.0.2.7", datagram(sample(PACKET)))
    rows, stats = fold(tmp_path, *flood, other, limits={"sessions": 10, "sessions_per_exporter": 4})
    assert (len(rows), counted(stats["lost"])) == (5, {"session_limit": 25})
    assert AGENT in {row["exporterIPv4Address"] for row in rows}


def test_gaps_and_drops_show_for_each_agent(tmp_path):
    def numbered(number, drops, agent=AGENT, sub_agent=0):
        samples = [sample(PACKET, source=source, sequence=1000 * number, drops=each) for source, each in drops.items()]
        return datagram(*samples, agent=agent, sub_agent=sub_agent, sequence=number)

    sent = [numbered(1, {1: 2, 2: 0}), numbered(2, {1: 5}), numbered(6, {1: 5, 2: 4}), numbered(6, {1: 5, 2: 4})]
    sent += [numbered(90, {1: 0}, sub_agent=1), numbered(7, {1: 0}, agent="203.0.113.10")]
    # The agent restarts.
    sent += [numbered(0, {1: 1})]
    _, stats = fold(tmp_path, *sent)
    found = {each["address"]: (each["sequence_gaps"], each["agent_drops"]) for each in stats["exporters"]}
    assert (found, stats["events"]["repeated_datagrams"]) == ({AGENT: (3, 10), "203.0.113.10": (0, 0)}, 1)


def test_what_is_not_a_packet_is_skipped_by_its_length_and_counted(tmp_path):
    vendors = structure(4413 << 12 | 1, b"odd")
    others = [structure(2, bytes(20)), structure(4, bytes(24)), structure(5, bytes(32)), vendors]
    samples = [sample(vendors, structure(1003, words(1)), PACKET), sample(structure(2206, bytes(8)))]
    [row], stats = fold(tmp_path, datagram(*others, *samples) + b"more")
    assert (row[OCTETS], stats["flow_records"], counted(stats["lost"])) == (1000, 1, {})
    assert counted(stats["events"]) == {
        "sflow_counter_samples": 2,
        "sflow_drop_notices": 1,
        "sflow_other_samples": 2,
        "sflow_unknown_records": 2,
        "sflow_bad_records": 1,
        "trailing_octets": 1,
    }


def test_a_datagram_cut_anywhere_is_counted_by_cause_and_its_whole_samples_are_used(tmp_path):
    whole, head = datagram(sample(PACKET), sample(PACKET), sequence=0), len(datagram())
    lengths = range(4, len(whole))
    [row], stats = fold(tmp_path, *(whole[:length] for length in lengths))
    assert counted(stats["lost"]) == {"bad_sflow_header": head - 4, "bad_sample": len(whole) - head}
    assert row[PACKETS] == len(sample(PACKET))


def test_a_sample_whose_records_do_not_fit_costs_no_other(tmp_path):
    damaged = sample(PACKET[:4] + words(0xFFFFFFFF) + PACKET[8:])
    [row], stats = fold(tmp_path, datagram(sample(PACKET), damaged, sample(PACKET)), words(4) + bytes(40))
    assert (row[PACKETS], counted(stats["lost"])) == (2, {"bad_sample": 1, "unknown_version": 1})


def test_it_is_found_on_any_port_of_a_capture_and_other_traffic_is_not(tmp_path):
    traffic = capture(words(5, 1) + b"something else altogether", datagram(sample(PACKET)), port=7777)
    [row], stats = aggregate(tmp_path, {"rules": [BY_AGENT]}, traffic)
    assert (row[OCTETS], counted(stats["lost"])) == (1000, {})


def test_generated_samples_keep_their_numbers_through_dump_and_passthrough(tmp_path):
    flags = ["--sflow", "--records", 3000, "--ipv6", 0.3, "--sampling", 512, "--exporters", 3]
    made = json.loads(flowfold("generate", "-o", tmp_path / "in.pcap", *flags).stdout)
    keys = ["exporterIPAddress", "sourceIPAddress", "bgpDestinationAsNumber", "destinationTransportPort"]
    config = {"rules": [BY_AGENT | {"interval": "10s", "keys": keys}]}
    rows, stats = aggregate(tmp_path, config, tmp_path / "in.pcap")
    assert (total(rows), total(rows, PACKETS), stats["flow_records"]) == (made["octets"], 3000 * 512, 3000)
    flowfold("dump", "-o", tmp_path / "dumped.ipfix", tmp_path / "in.pcap")
    passed = {"rules": [{"passthrough": True}]}
    aggregate(tmp_path, passed, tmp_path / "in.pcap", options=["-o", tmp_path / "passed.ipfix"])
    for name in ("dumped.ipfix", "passed.ipfix"):
        assert sorted(aggregate(tmp_path, config, tmp_path / name)[0], key=str) == sorted(rows, key=str)


def test_a_rule_that_reads_one_field_finds_what_dump_shows(tmp_path):
    """Only the fields that the rules need are read, so each is asked for alone."""
    tagged = header(MACS + b"\x88\xa8\x00\x07\x81\x00\x00\x09\x88\x47" + LABEL + IP)
    of_v4 = [sflow.switch(3, 4), sflow.router("192.0.2.7", 8, 9), sflow.gateway("192.0.2.8", 1, 2, 3, [4, 5])]
    of_v6 = [sflow.router("2001:db8::7", 48, 32), sflow.gateway("2001:db8::8", 1, 2, 3, [4, 5])]
    asked = set()
    for records in ([tagged, *of_v4], [header(V6), *of_v6]):
        [shown] = dumped(tmp_path, sample(*records))
        names = list(shown)
        for name in set(names[names.index("ingressInterface") :]) - asked:
            [row], _ = fold(tmp_path, datagram(sample(*records)), rules=[{"keys": [name], "values": [PACKETS]}])
            assert row[name] == shown[name], name
            asked.add(name)
    assert asked > {"postVlanId", "ipTTL", "icmpTypeCodeIPv6", "bgpNextHopIPv6Address", "sourceIPv4PrefixLength"}
