"""Whose template is whose, and for how long."""

import struct

import pytest

from exporters.folding import FLOWS, OCTETS, case, counted, flow, fold, rule, tuples
from support import LOCAL, Template, aggregate, encode_set, ipfix, netflow9

# The same id and record length as FLOWS, and another meaning.
SWAPPED = Template(256, "protocolIdentifier", "packetDeltaCount", OCTETS)
DATA = FLOWS.data((6, 100, 7))
ONE, OTHER_PORT, OTHER_HOST = ("192.0.2.1", 50000), ("192.0.2.1", 50001), ("192.0.2.7", 50000)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        case("address", OTHER_HOST, ipfix),
        case("source port", OTHER_PORT, ipfix),
        case("domain", ONE, lambda *sets: ipfix(*sets, domain=2)),
        case("version", ONE, netflow9),
    ],
)
def test_a_template_belongs_to_its_session(tmp_path, source, message):
    rows, stats = fold(tmp_path, ipfix(FLOWS), (source, message(SWAPPED)), ipfix(DATA), (source, message(DATA)))
    assert rows == [(6, 107)]
    assert (stats["sessions"], stats["templates"]) == (2, 2)


def test_the_source_port_is_ignored_only_for_the_exporters_that_need_it(tmp_path):
    devices = {"192.0.2.1": {"ignore_source_port": True}}
    datagrams = [ipfix(FLOWS), (OTHER_PORT, ipfix(DATA)), (OTHER_HOST, ipfix(FLOWS)), (("192.0.2.7", 9), ipfix(DATA))]
    rows, stats = fold(tmp_path, *datagrams, exporters={"devices": devices})
    assert (rows, counted(stats["lost_sets"])) == ([(6, 100)], {"no_template": 1})


@pytest.mark.parametrize("message", [ipfix, netflow9])
def test_data_waits_for_its_template(tmp_path, message):
    rows, stats = fold(tmp_path, message(DATA), message(DATA, FLOWS), message(DATA))
    assert (rows, stats["flow_records"], counted(stats["lost_sets"])) == ([(6, 300)], 3, {})


def test_waiting_data_is_bounded_in_size_and_the_rest_is_counted(tmp_path):
    large = ipfix(FLOWS.data(*[(6, 1, 1)] * 80))
    rows, stats = fold(tmp_path, *[large] * 2000, ipfix(FLOWS), limits={"waiting_memory": "1MiB"})
    dropped = stats["lost_sets"]["waiting_limit"]
    assert 2000 - 2**20 / len(large) <= dropped < 2000
    assert rows == [(6, 80 * (2000 - dropped))]


def test_waiting_data_expires_and_is_counted(mediator):
    running = mediator({"limits": {"waiting_time": "1s"}, "rules": [rule()]})
    running.send(ipfix(DATA))
    stats = running.wait_for(lambda stats: stats["lost_sets"]["no_template"] == 1)
    assert stats["waiting_octets"] == 0
    running.send(flow(5))
    running.wait_for(flow_records=1)
    assert tuples(running.finish()) == [(6, 5)]


def test_a_redefinition_takes_effect_within_its_message(tmp_path):
    assert fold(tmp_path, ipfix(FLOWS, DATA, SWAPPED, DATA), ipfix(DATA))[0] == [(6, 114)]


@pytest.mark.parametrize(
    "invalid",
    [
        case("zero octets long", Template(256, (OCTETS, 0), ("protocolIdentifier", 0))),
        case("cut off", encode_set(2, struct.pack("!HHHH", 256, 3, 1, 8))),
        case("more scopes than fields", encode_set(3, struct.pack("!HHHHH", 256, 1, 2, 1, 8))),
    ],
)
def test_an_invalid_template_removes_the_old_one(tmp_path, invalid):
    rows, stats = fold(tmp_path, flow(5), ipfix(invalid), ipfix(DATA))
    assert (rows, stats["events"]["invalid_templates"], stats["lost_sets"]["no_template"]) == ([(6, 5)], 1, 1)


def test_a_withdrawal_holds_in_a_stream_and_not_over_udp(tmp_path):
    messages = [flow(5), ipfix(FLOWS.withdrawal()), ipfix(DATA)]
    assert fold(tmp_path, *messages)[0] == [(6, 105)]
    rows, stats = aggregate(tmp_path, {"rules": [rule()]}, b"".join(messages))
    assert (tuples(rows), stats["lost_sets"]["no_template"]) == ([(6, 5)], 1)


def test_udp_templates_expire(mediator):
    running = mediator({"limits": {"template_lifetime": "1s"}, "rules": [rule()]})
    running.send(flow(5))
    running.wait_for(lambda stats: stats["events"]["expired_templates"] == 1)
    running.send(ipfix(DATA))
    assert running.wait_for(messages=2)["waiting_octets"] > 0
    assert tuples(running.finish()) == [(6, 5)]


def test_templates_and_sampling_rates_survive_a_restart(mediator, tmp_path, cleanup):
    config = {"state_dir": tmp_path / "state", "rules": [rule()]}
    options = Template(300, "observationDomainId", "samplingInterval", scope=1)
    first, router = mediator(config), cleanup.enter_context(LOCAL.socket())
    router.sendto(ipfix(FLOWS, options, options.data((1, 50))), ("127.0.0.1", first.port))
    first.wait_for(options_records=1)
    first.stop()
    second = mediator(config, port=first.port)
    router.sendto(ipfix(DATA), ("127.0.0.1", second.port))
    second.wait_for(flow_records=1)
    assert tuples(second.finish()) == [(6, 5000)]
