"""The names that routers announce for interfaces, VRFs and applications."""

import json
import os
import random
import socket
import time
from collections import Counter

import pytest

from exporters.folding import OCTETS, capture, case, fold, record, rule, tuples
from support import Template, aggregate, flowfold, free_port, ipfix, need_program, netflow9, run, shared, wait_until
from support.commands import parse_rows

A, B = ("192.0.2.21", 5000), ("2001:db8::22", 5000)
IN, OUT, NAME = "ingressInterface", "egressInterface", "ingressInterfaceName"
APPLICATION = "announcedApplicationName"


def options(fields, make=ipfix, **header):
    return make(*record(fields, 300, scope=1), **header)


def name(number, text, **header):
    return options({IN: number, "interfaceName": text}, **header)


def traffic(number, octets, make=ipfix, **header):
    return make(*record({IN: number, OCTETS: octets}), **header)


def test_each_router_has_its_own_names_whether_they_come_before_or_after_the_flows(tmp_path):
    datagrams = [(A, name(7, "xe-0/0/1")), (A, traffic(7, 1)), (B, traffic(7, 2)), (B, name(7, "Gi0/7"))]
    rows, stats = fold(tmp_path, *datagrams, (B, traffic(7, 4)), (B, traffic(256, 8)), (A, traffic(0, 16)), keys=[NAME])
    assert rows == [("0", 16), ("256", 8), ("Gi0/7", 6), ("xe-0/0/1", 1)]
    assert stats["events"]["unnamed_rows"] == 2


def test_the_default_is_for_a_name_that_never_came_and_for_a_flow_without_the_number(tmp_path):
    datagrams = [traffic(7, 1), traffic(8, 2), traffic(9, 4), ipfix(*record({OCTETS: 8})), name(7, "uplink")]
    assert fold(tmp_path, *datagrams, keys=[{"field": NAME, "default": "other"}])[0] == [("other", 14), ("uplink", 1)]
    assert fold(tmp_path, *datagrams, keys=[NAME])[1]["rules"][0]["flows_without_key"] == {NAME: 1}


def test_a_new_name_holds_from_when_it_came_and_an_empty_one_withdraws_it(tmp_path):
    datagrams = [name(7, "old"), traffic(7, 1), name(7, "new"), traffic(7, 2), name(7, ""), traffic(7, 4)]
    assert fold(tmp_path, *datagrams, keys=[NAME])[0] == [("7", 4), ("new", 2), ("old", 1)]


def test_every_kind_of_name_in_both_directions_of_a_biflow(tmp_path):
    texts = [{OUT: n, "interfaceName": f"if{n}", "interfaceDescription": f"to {n}"} for n in (1, 2)]
    texts += [{"ingressVRFID": 1, "VRFname": "red"}, {"egressVRFID": 2, "VRFname": "blue"}]
    flow = {IN: 1, OUT: 2, "ingressVRFID": 1, "egressVRFID": 2, OCTETS: 1, "reverseOctetDeltaCount": 2}
    kinds = ("InterfaceName", "InterfaceDescription", "VRFName")
    keys = [side + kind for kind in kinds for side in ("ingress", "egress")]
    rows, _ = fold(tmp_path, *map(options, texts[::2]), ipfix(*record(flow)), *map(options, texts[1::2]), keys=keys)
    assert rows == [("if1", "if2", "to 1", "to 2", "red", "blue", 1), ("if2", "if1", "to 2", "to 1", "blue", "red", 2)]


@pytest.mark.parametrize("scope", [{("0/2", 2): 7}, {("0/1", 4): 99, IN: 7}, {("0/10", 4): 7}], ids=str)
def test_the_scopes_of_netflow_v9(tmp_path, scope):
    datagrams = [options(scope | {("interfaceName", 16): "Gi0/7"}, netflow9), traffic(7, 1, netflow9)]
    assert fold(tmp_path, *datagrams, keys=[NAME])[0] == [("Gi0/7", 1)]


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        case("padding", b"eth0  \0left over", "eth0"),
        case("not UTF-8", b"\xff\x00\x04", "\ufffd"),
        case("too long", "é".encode() * 200, "é" * 23),
        case("quotes", b'a"b\n,c', 'a"b\n,c'),
    ],
)
def test_a_name_becomes_text_that_fits(tmp_path, sent, kept):
    datagrams = [traffic(7, 1), name(7, sent), traffic(7, 2)]
    assert fold(tmp_path, *datagrams, keys=[NAME], limits={"text_length": 47})[0] == [(kept, 3)]


def test_an_application_is_found_at_any_width_and_a_record_keeps_the_name_that_it_has(tmp_path):
    def flow(application, octets, **more):
        return ipfix(*record({"applicationId": bytes.fromhex(application), OCTETS: octets, **more}))

    datagrams = [options({("applicationId", 4): bytes.fromhex("03000050"), "applicationName": "http"})]
    datagrams += [flow("0350", 1), flow("030000000050", 2), flow("0d50", 4), flow("0350", 8, applicationName="own")]
    datagrams += [flow("0350", 16, applicationName=""), flow("03" + "ff" * 9, 32)]
    rows, stats = fold(tmp_path, *datagrams, keys=[APPLICATION])
    assert (rows, stats["events"]["unfit_values"]) == ([("13:80", 4), ("http", 19), ("own", 8)], 1)
    assert fold(tmp_path, *datagrams, keys=["applicationName"])[0] == [("own", 8)]


def test_a_domain_borrows_a_name_only_if_it_has_none_and_the_others_agree(tmp_path):
    datagrams = [name(1, "same", domain=6), name(1, "same", domain=7), name(2, "a", domain=6), name(2, "b", domain=7)]
    datagrams += [name(3, "other", domain=6), *(traffic(n, 10**n, domain=256) for n in (1, 2, 3))]
    datagrams += [name(3, "own", domain=256), traffic(2, 1, domain=7)]
    rows, stats = fold(tmp_path, *datagrams, keys=[NAME])
    assert (rows, stats["events"]["borrowed_names"]) == ([("2", 100), ("b", 1), ("own", 1000), ("same", 10)], 1)


def test_the_routers_behind_a_mediator_keep_their_names_apart(tmp_path):
    def of(router):
        return {IN: 7, "originalExporterIPv4Address": f"10.0.0.{router}"}

    datagrams = [name(7, "the mediator's"), options(of(1) | {"interfaceName": "first"})]
    datagrams += [ipfix(*record(of(router) | {OCTETS: router})) for router in (1, 2, 3)]
    datagrams += [options(of(2) | {"interfaceName": "second"})]
    assert fold(tmp_path, *datagrams, keys=[NAME])[0] == [("7", 3), ("first", 1), ("second", 2)]


def test_match_values_and_maps_see_a_name_from_when_it_came(tmp_path):
    datagrams = [traffic(7, 1), name(7, "uplink", domain=2), name(8, "lan"), traffic(7, 2), traffic(8, 4)]
    rules = [rule([]) | {"match": {NAME: "uplink"}}, rule([], [{"distinct": NAME}])]
    rules += [rule([{"field": NAME, "map": "roles", "default": "none"}])]
    config = {"maps": {"roles": {"entries": {"uplink": "transit"}}}, "rules": rules}
    rows, _ = aggregate(tmp_path, config, capture(*datagrams))
    by_rule = [tuples(row for row in rows if row["rule"] == f"rule{n}") for n in (1, 2, 3)]
    assert by_rule == [[(2,)], [(2,)], [("none", 5), ("transit", 2)]]


@pytest.mark.parametrize("more", [{}, {"top": 3}, {"interval": {"compose": "1s"}}, {"interval": "10s"}], ids=str)
@pytest.mark.parametrize("threads", [1, 3])
def test_late_names_give_the_rows_that_the_flows_would_have_had_with_their_names_in_them(tmp_path, more, threads):
    rng = random.Random(7)
    common = ["sourceTransportPort", "flowStartMilliseconds", "flowEndMilliseconds", OCTETS, "protocolIdentifier"]
    numbered, spelt = Template(256, IN, *common), Template(256, "interfaceName", *common)
    sent = [(name(n, f"link{n % 7}"), None) for n in range(35)]
    for _ in range(400):
        starts = [1_700_000_000_000 + rng.randrange(10**6) for _ in range(20)]
        flows = [(rng.randrange(40), rng.randrange(300), t, t + 5, rng.randrange(10**6), t % 2) for t in starts]
        in_words = [(f"link{n % 7}" if n < 35 else str(n), *rest) for n, *rest in flows]
        sent.append((ipfix(numbered, numbered.data(*flows)), ipfix(spelt, spelt.data(*in_words))))
    rng.shuffle(sent)
    ports = {"distinct": "sourceTransportPort"}
    values = [OCTETS, ports, ports | {"approximate": True, "as": "about"}, {"max": OCTETS}]

    def rows(field, messages):
        config = {"rules": [rule(["protocolIdentifier", {"field": field, "as": "link"}], values) | more]}
        return tuples(aggregate(tmp_path, config, b"".join(messages), options=["--threads", threads])[0])

    assert rows(NAME, [one for one, _ in sent]) == rows("interfaceName", [other for _, other in sent if other])


@pytest.mark.parametrize("value", [OCTETS, {"distinct": OCTETS, "approximate": True}], ids=str)
def test_a_late_name_finds_its_rows_in_a_table_of_many_segments(tmp_path, value):
    flows = Template(256, IN, ("sourceIPv4Address", 4), OCTETS)
    sets = [flows.data(*((n % 3, n, 1) for n in range(first, first + 2000))) for first in range(0, 120_000, 2000)]
    half = b"".join(ipfix(flows, one) for one in sets)
    config = {"rules": [rule([NAME, "sourceIPv4Address"], [value])]}
    rows, stats = aggregate(tmp_path, config, name(1, "early") + half + name(2, "late") + half)
    each = 2 if value == OCTETS else 1
    assert Counter(row[::2] for row in tuples(rows)) == {(text, each): 40_000 for text in ("0", "early", "late")}
    assert stats["events"]["unnamed_rows"] == 40_000


def flood(first, count):
    template = Template(300, IN, "interfaceName", scope=1)
    return ipfix(template, template.data(*((n, f"n{n}") for n in range(first, first + count))))


def test_a_flood_of_names_is_refused_and_leaves_room_for_other_routers(tmp_path):
    datagrams = [(A, flood(first, 1000)) for first in range(0, 10_000, 1000)]
    datagrams += [(B, name(1, "kept")), (A, traffic(1, 1)), (A, traffic(9999, 2)), (B, traffic(1, 4))]
    rows, stats = fold(tmp_path, *datagrams, keys=[NAME], limits={"template_memory": "1MiB"})
    assert rows == [("9999", 2), ("kept", 4), ("n1", 1)]
    assert 7000 < stats["events"]["refused_names"] < 8000


def test_each_file_has_its_own_names_and_those_of_ended_files_make_way(tmp_path):
    files = [flood(0, 1000) + traffic(999, 1) for _ in range(20)] + [traffic(999, 100)]
    rows, stats = aggregate(tmp_path, {"limits": {"template_memory": "1MiB"}, "rules": [rule([NAME])]}, *files)
    assert (tuples(rows), stats["events"]["refused_names"]) == ([("999", 100), ("n999", 20)], 0)


def test_rows_with_names_can_be_aggregated_again(tmp_path):
    config, first = {"rules": [rule([NAME])]}, tmp_path / "first.ipfix"
    aggregate(tmp_path, config, capture(traffic(7, 1), traffic(8, 2), name(7, "uplink")), options=["-o", first])
    assert tuples(aggregate(tmp_path, config, first)[0]) == [("8", 2), ("uplink", 1)]


REAL = [
    ("cisco-asr9000.pcap", "ingressInterfaceDescription", IN, "interfaceDescription"),
    ("cisco-iosxr-srv6.pcap", NAME, IN, "interfaceName"),
    ("cisco-iosxr-with-bgp.pcap", NAME, IN, "interfaceName"),
    ("cisco-iosxr-with-bgp.pcap", "egressInterfaceDescription", OUT, "interfaceDescription"),
    ("cisco-iosxr-with-bgp.pcap", "ingressVRFName", "ingressVRFID", "VRFname"),
    ("cisco-iosxr-with-bmp.pcap", NAME, IN, "interfaceName"),
    ("cisco-iosxr-with-bmp.pcap", "egressVRFName", "egressVRFID", "VRFname"),
    ("cisco-nbar.pcap", APPLICATION, "applicationId", "applicationName"),
]


@pytest.mark.parametrize(("file", "key", "number", "text"), REAL)
def test_real_routers_names_are_those_that_their_records_show(tmp_path, file, key, number, text):
    path = shared("corpus") / file
    records = parse_rows(flowfold("dump", path).stdout)
    announced_for = number.replace("egress", "ingress")
    names = {(one["exporter"], one[announced_for]): one[text] for one in records if text in one}
    flows = [one for one in records if one.get("record") != "options" and number in one]
    expected = Counter(names.get((one["exporter"], one[number]), "unknown") for one in flows)
    config = {
        "rules": [rule([{"field": key, "default": "unknown"}], ["originalFlowsPresent"]) | {"match": {number: "any"}}]
    }
    assert dict(tuples(aggregate(tmp_path, config, path)[0])) == expected
    assert set(expected) > {"unknown"} or "unknown" not in expected


def test_ciscos_application_table_names_flows_as_tshark_reads_it(tmp_path):
    path = shared("corpus") / "cisco-application-table.pcap"
    fields = [f"-ecflow.{field}" for field in ("appl_id.classification_engine_id", "appl_id.selector_id", "appl_name")]
    packets = json.loads(run(need_program("tshark"), "-r", path, "-dudp.port==1-65535,cflow", "-Tjson", *fields).stdout)
    table = [entry for packet in packets for entry in zip(*packet["_source"]["layers"].values(), strict=True)]
    flows = Template(256, "applicationId", OCTETS)
    ids = [(bytes([int(engine)]) + bytes.fromhex(selector.replace(":", "")), 1) for engine, selector, _ in table]
    rows, _ = aggregate(tmp_path, {"rules": [rule([APPLICATION])]}, capture(ipfix(flows, flows.data(*ids))), path)
    assert len(table) > 100 and dict(tuples(rows)) == Counter(text for *_, text in table)


def test_a_name_from_another_shard_and_a_closed_connection_labels_flows_for_a_core(tmp_path, mediator, cleanup):
    rules = [rule([NAME]) | {"name": "links"}]
    to_core, to_edge = free_port(), free_port()
    core = mediator({"inputs": [{"tcp": {"listen": f"127.0.0.1:{to_core}"}}], "rules": rules})
    port = free_port()
    inputs = [{"udp": {"listen": f"127.0.0.1:{port}"}}, {"tcp": {"listen": f"127.0.0.1:{to_edge}"}}]
    outputs = [{"ipfix": {"to": f"tcp://127.0.0.1:{to_core}", "partial": True}}]
    workers = {"cpus": [min(os.sched_getaffinity(0))] * 2}
    edge = mediator({"inputs": inputs, "outputs": outputs, "workers": workers, "rules": rules})
    for sequence in range(8):
        cleanup.enter_context(edge.host.socket()).sendto(traffic(7, 1, sequence=sequence), ("127.0.0.1", port))
    edge.wait_for(flow_records=8)
    with socket.create_connection(("127.0.0.1", to_edge)) as connection:
        connection.sendall(name(7, "uplink"))
    edge.wait_for(options_records=1)
    edge.stop()
    core.wait_for(lambda stats: stats["events"]["partial_rows"])
    assert sum(octets for text, octets in tuples(core.finish()) if text == "uplink") == 8


def test_a_composed_flow_that_is_held_back_goes_on_waiting_for_its_name(mediator):
    def part(start, octets):
        times = {"flowStartMilliseconds": start, "flowEndMilliseconds": start + 10}
        return ipfix(*record({IN: 7, **times, OCTETS: octets}))

    composed = rule([NAME]) | {"interval": {"compose": "1m"}, "flush": "1s"}
    running, now = mediator({"rules": [composed, rule([]) | {"flush": "1s"}]}), int(time.time() * 1000)
    running.send(part(now, 1))
    wait_until(running.rows, "a flush")
    running.send(name(7, "uplink"), part(now + 10, 2))
    running.wait_for(flow_records=2)
    assert [(row[NAME], row[OCTETS]) for row in running.finish() if NAME in row] == [("uplink", 3)]


def test_flows_from_a_checkpoint_get_a_name_that_comes_after_the_crash(tmp_path, mediator):
    config = {"state_dir": tmp_path / "state", "rules": [rule([NAME]) | {"flush": "1d"}]}
    crashed = mediator(config)
    crashed.send(traffic(7, 1), traffic(8, 2))
    crashed.wait_for_checkpoint(flow_records=2)
    crashed.kill()
    running = mediator(config)
    running.send(name(7, "uplink"), traffic(7, 4))
    running.wait_for(flow_records=1)
    assert tuples(running.finish()) == [("8", 2), ("uplink", 5)]
