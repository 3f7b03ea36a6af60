"""Flows that are reported more than once: who they are, and when their octets passed."""

import pytest

from exporters.folding import OCTETS, case, fold, record, rule, tuples
from support import Template, aggregate, ipfix, total

MINUTE, START = 60_000, 1_700_000_040_000
ENDPOINTS = {
    "sourceIPv4Address": "10.0.0.1",
    "destinationIPv4Address": "10.0.0.2",
    "sourceTransportPort": 1,
    "destinationTransportPort": 2,
    "protocolIdentifier": 6,
}


def report(template_id: int = 256, **fields) -> bytes:
    return ipfix(*record(ENDPOINTS | fields, template_id))


def by_minute(folder, distribution: str, *messages: bytes) -> list[tuple[str, int]]:
    minutes = rule(keys=[]) | {"interval": "1m", "distribution": distribution}
    rows, _ = aggregate(folder, {"rules": [minutes]}, b"".join(messages))
    return [(row["flowStartMilliseconds"][11:16], row[OCTETS]) for row in rows]


@pytest.mark.parametrize("distribution", ["start", "end", "proportional"])
def test_an_increase_lies_after_the_previous_record(tmp_path, distribution):
    reports = [
        report(flowStartMilliseconds=START, flowEndMilliseconds=START + n * MINUTE, octetTotalCount=600 * n)
        for n in (1, 2, 3)
    ]
    assert by_minute(tmp_path, distribution, *reports) == [("22:14", 600), ("22:15", 600), ("22:16", 600)]


def test_a_firewall_event_ends_at_its_own_time(tmp_path):
    event = report(flowStartMilliseconds=START, observationTimeMilliseconds=START + 2 * MINUTE, initiatorOctets=100)
    assert by_minute(tmp_path, "proportional", event) == [("22:14", 50), ("22:15", 50)]


@pytest.mark.parametrize(
    ("reports", "octets"),
    [
        case("ended flows without a start", [report(flowEndReason=3, octetTotalCount=n) for n in (100, 100, 150)], 350),
        case("active timeouts without a start", [report(flowEndReason=2, octetTotalCount=n) for n in (100, 150)], 150),
        case("two VLANs", [report(flowStartSeconds=9, dot1qVlanId=n, octetTotalCount=100) for n in (10, 20)], 200),
        case(
            "a second template with one more field",
            [
                report(flowStartSeconds=9, octetTotalCount=100),
                report(257, flowStartSeconds=9, ipClassOfService=0, octetTotalCount=150),
            ],
            150,
        ),
    ],
)
def test_running_totals_tell_flows_apart(tmp_path, reports, octets):
    assert fold(tmp_path, *reports)[0] == [(6, octets)]


@pytest.mark.parametrize(("second_start", "octets"), [case("rotated", MINUTE, 200), case("two routers", 5, 100)])
def test_two_files_of_one_domain_are_duplicates_only_where_they_overlap(tmp_path, second_start, octets):
    files = [
        report(flowStartMilliseconds=START + offset, flowEndMilliseconds=START + offset + MINUTE, octetDeltaCount=100)
        for offset in (0, second_start)
    ]
    rows, _ = aggregate(tmp_path, {"deduplicate": True, "rules": [rule()]}, *files)
    assert total(rows) == octets


def test_a_reverse_direction_repeats_neither_a_vendors_sum_nor_the_next_hop(tmp_path):
    biflow = Template(256, "ipNextHopIPv4Address", OCTETS, "reverseOctetDeltaCount", ("9/100", 4))
    hop = rule([{"field": "ipNextHopIPv4Address", "default": "0.0.0.0"}], [OCTETS, {"sum": "9/100"}])
    rows, _ = aggregate(tmp_path, {"rules": [hop]}, ipfix(biflow, biflow.data(("10.0.0.9", 100, 50, 7))))
    assert tuples(rows) == [("0.0.0.0", 50, 0), ("10.0.0.9", 100, 7)]
