"""When a flow began and ended, from whichever times its record has."""

import time

import pytest

from exporters.folding import EXPORTED, OCTETS, capture, case, flow, record, rule
from support import aggregate, ipfix, millis, netflow9, pcap, udp_frame

NOW = millis(EXPORTED)
SPAN = {"rules": [rule([]) | {"interval": "span"}]}
UPTIMES = {"flowStartSysUpTime": 30_000, "flowEndSysUpTime": 95_500}
BOOT = {"systemInitTimeMilliseconds": NOW - 100_000}


def span(folder, data: bytes, config=SPAN) -> tuple[int, int]:
    """In milliseconds from the export time."""
    [row], _ = aggregate(folder, config, data)
    return millis(row["flowStartMilliseconds"]) - NOW, millis(row["flowEndMilliseconds"]) - NOW


def message(fields: dict, version=ipfix, **header) -> bytes:
    return version(*record({OCTETS: 1} | fields), export_time=EXPORTED, **header)


def absolute(unit: str) -> dict:
    return {f"flowStart{unit}": "2024-03-01T11:59:00.250Z", f"flowEnd{unit}": "2024-03-01T11:59:30.750Z"}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        *(case(unit, absolute(unit), (-59_750, -29_250)) for unit in ("Milliseconds", "Microseconds", "Nanoseconds")),
        case("seconds", absolute("Seconds"), (-60_000, -30_000)),
        case("deltas", {"flowStartDeltaMicroseconds": 9_000_000, "flowEndDeltaMicroseconds": 1500}, (-9000, -2)),
        case("absolute before uptimes", UPTIMES | BOOT | absolute("Seconds"), (-60_000, -30_000)),
        case("uptimes before observation", {"observationTimeMilliseconds": NOW - 7} | UPTIMES | BOOT, (-70_000, -4500)),
        case("uptimes after a wrap", UPTIMES | {"systemInitTimeMilliseconds": NOW - 100_000 - 2**32}, (-70_000, -4500)),
        case("uptimes without a boot time", UPTIMES, (0, 0)),
        case("observation time", {"observationTimeMilliseconds": NOW - 7}, (-7, -7)),
        case("observation seconds", {"observationTimeSeconds": NOW // 1000 - 7}, (-7000, -7000)),
        case("a start alone", {"flowStartMilliseconds": NOW - 7}, (-7, -7)),
        case("an end before the start", {"flowStartMilliseconds": NOW - 7, "flowEndMilliseconds": NOW - 9}, (-9, -9)),
        case("no time", {}, (0, 0)),
    ],
)
def test_ipfix_times(tmp_path, fields, expected):
    assert span(tmp_path, capture(message(fields))) == expected


@pytest.mark.parametrize(
    ("start", "end", "uptime", "expected"),
    [
        case("plain", 30_000, 95_500, 100_000, (-70_000, -4500)),
        case("wrap within the flow", 2**32 - 4000, 1000, 3000, (-7000, -2000)),
        case("wrap after the flow", 2**32 - 4000, 2**32 - 1000, 3000, (-7000, -4000)),
        case("an end just after the header's uptime", 99_000, 100_020, 100_000, (-1000, 20)),
    ],
)
def test_v9_uptimes(tmp_path, start, end, uptime, expected):
    fields = {"flowStartSysUpTime": start, "flowEndSysUpTime": end}
    assert span(tmp_path, capture(message(fields, netflow9, uptime=uptime))) == expected


@pytest.mark.parametrize("order", [1, -1], ids=["options first", "flows first"])
def test_a_boot_time_from_options(tmp_path, order):
    options = ipfix(*record({"meteringProcessId": 1} | BOOT, 300, scope=1), export_time=EXPORTED)
    assert span(tmp_path, capture(*[options, message(UPTIMES)][::order])) == (-70_000, -4500)


def test_arrival_time_replaces_a_wrong_clock_and_keeps_the_duration(tmp_path):
    data = pcap([(NOW / 1000 + 3600, udp_frame(message(absolute("Milliseconds"))))])
    config = SPAN | {"exporters": {"devices": {"192.0.2.1": {"arrival_time": True}}}}
    assert span(tmp_path, data, config) == (3_600_000 - 30_500, 3_600_000)


def test_clock_skew_is_shown(mediator):
    running = mediator({"rules": [rule()]})
    running.send(flow(1, export_time=int(time.time()) - 3600))
    [exporter] = running.wait_for(flow_records=1)["exporters"]
    assert exporter["clock_skew_seconds"] == pytest.approx(-3600, abs=30)
