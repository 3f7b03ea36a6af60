"""Intervals and distributions (RFC 7015, section 5.1)."""

import struct
import time
from itertools import pairwise

import pytest

from rules.flows import END, FLOWS, NINE, OCTETS, PACKETS, PORT, START, columns, flow, series
from support import Exporter, aggregate, millis, pcap, total, udp_frame, wait_until

ZURICH = "Europe/Zurich"


@pytest.mark.parametrize(
    ("distribution", "want"),
    [
        ("start", [(0, 1000)]),
        ("end", [(120, 1000)]),
        ("mid", [(60, 1000)]),
        ("uniform", [(0, 333), (60, 333), (120, 334)]),
        ("proportional", [(0, 100), (60, 600), (120, 300)]),
        # The first 50 seconds weigh three quarters.
        ({"simulated": [3, 1]}, [(0, 150), (60, 700), (120, 150)]),
        ({"simulated": [0.75, 0.25]}, [(0, 150), (60, 700), (120, 150)]),
    ],
    ids=str,
)
def test_distribution(fold, distribution, want):
    assert series(fold([flow(50, 150, 1000)], interval="1m", distribution=distribution)) == want


@pytest.mark.parametrize("distribution", ["uniform", "proportional", {"simulated": [1000003, 7, 999]}], ids=str)
def test_the_largest_counter_is_conserved(fold, distribution):
    rows = fold([flow(0.007, 997.013, 2**64 - 1)], interval="7s", distribution=distribution)
    assert (total(rows), total(rows, FLOWS)) == (2**64 - 1, 1)


def test_a_flow_that_ends_on_a_boundary_does_not_touch_the_next_interval(fold):
    flows = [flow(0, 60, 10), flow(60, 60, 1)]
    for distribution in ("end", "uniform", "proportional"):
        assert series(fold(flows, interval="1m", distribution=distribution)) == [(0, 10), (60, 1)]


def test_flows_without_two_good_times_are_instants(fold):
    flows = [{START: NINE + 60_000, OCTETS: 1}, {END: NINE + 120_000, OCTETS: 2}, flow(500, 180, 4), {OCTETS: 8}]
    assert series(fold(flows, interval="1m", distribution="uniform")) == [(0, 8), (60, 1), (120, 2), (180, 4)]


def test_a_flow_over_too_many_intervals_is_booked_to_its_end(fold):
    rows = fold([flow("1970-01-01T00:00:01Z", 30.5, 1000)], interval="1s", distribution="proportional")
    assert series(rows) == [(30, 1000)]
    assert fold.stats["events"]["overlong_flows"] == 1


def test_the_limit_on_intervals_is_a_setting(fold):
    rows = fold(
        [flow(0, 3, 30), flow(10, 14, 40)], {"limits": {"intervals_per_flow": 3}}, interval="1s", distribution="uniform"
    )
    assert series(rows) == [(0, 10), (1, 10), (2, 10), (13, 40)]


def test_span_runs_from_a_keys_first_start_to_its_last_end(fold):
    flows = [flow(5, 9, **{PORT: 1}), flow(700, 701, **{PORT: 1}), flow(7, 8, **{PORT: 2})]
    assert columns(fold(flows, interval="span", keys=[PORT]), PORT, START, END, OCTETS) == [
        (1, "2013-09-01T09:00:05.000Z", "2013-09-01T09:11:41.000Z", 2),
        (2, "2013-09-01T09:00:07.000Z", "2013-09-01T09:00:08.000Z", 1),
    ]


def test_composition_joins_flows_that_chain_within_the_gap(fold):
    flows = [flow(0, 10, 1), flow(40, 50, 2), flow(15, 35, 4), flow(55.001, 59, 8), flow(20, 21, 16)]
    rows = fold(flows, interval={"compose": "5s"})
    assert series(rows, END, OCTETS) == [(0, "2013-09-01T09:00:50.000Z", 23), (55.001, "2013-09-01T09:00:59.000Z", 8)]


@pytest.mark.parametrize(
    ("unit", "zone", "at", "start", "end"),
    [
        ("day", ZURICH, "2024-03-31T12:00Z", "2024-03-30T23:00", "2024-03-31T22:00"),
        ("day", ZURICH, "2024-10-27T12:00Z", "2024-10-26T22:00", "2024-10-27T23:00"),
        # That day had no midnight.
        ("day", "America/Sao_Paulo", "2018-11-04T12:00Z", "2018-11-04T03:00", "2018-11-05T02:00"),
        ("week", ZURICH, "2024-03-31T12:00Z", "2024-03-24T23:00", "2024-03-31T22:00"),
        ("month", "Asia/Kolkata", "2024-02-29T18:29Z", "2024-01-31T18:30", "2024-02-29T18:30"),
        ("month", None, "2023-12-31T23:59Z", "2023-12-01T00:00", "2024-01-01T00:00"),
    ],
)
def test_calendar(fold, unit, zone, at, start, end):
    rows = fold([flow(at)], interval={"calendar": unit, "timezone": zone})
    assert columns(rows, START, END) == [(f"{start}:00.000Z", f"{end}:00.000Z")]


def test_a_short_day_gets_its_share(fold):
    flows = [flow("2024-03-29T23:00Z", "2024-03-31T22:00Z", 47)]
    rows = fold(flows, interval={"calendar": "day", "timezone": ZURICH}, distribution="proportional")
    assert [octets for _, octets in series(rows)] == [24, 23]


def test_a_schedule_changes_the_length_and_cuts_the_last_interval_short(fold):
    interval = {"schedule": {"11:00": "7m", "11:10": "5h"}, "timezone": ZURICH}
    rows = fold([flow(-60, 660, 720)], interval=interval, distribution="proportional")
    assert series(rows) == [(-13800, 60), (0, 420), (420, 180), (600, 60)]


@pytest.mark.parametrize(("day", "next_day", "hours"), [("03-30", "03-31", 11), ("10-26", "10-27", 13)])
def test_a_schedule_has_no_gap_or_overlap_when_the_clocks_change(fold, day, next_day, hours):
    evening, morning = (f"2024-{day}T20:00+0{1 + (hours > 12)}:00", f"2024-{next_day}T08:00+0{2 - (hours > 12)}:00")
    interval = {"schedule": {"08:00": "5m", "20:00": "1h"}, "timezone": ZURICH}
    night = flow(evening, morning, hours * 60)
    rows = fold([night, flow(morning, octets=5)], interval=interval, distribution="proportional")
    spans = [(millis(start), millis(end), octets) for start, end, octets in columns(rows, START, END, OCTETS)]
    assert [((end - start) // 60_000, octets) for start, end, octets in spans] == [(60, 60)] * hours + [(5, 5)]
    assert all(earlier[1] == later[0] for earlier, later in pairwise(spans))


def test_a_scheduled_time_that_the_clocks_skip_does_not_overtake_the_next(fold):
    interval = {"schedule": {"02:30": "10m", "03:00": "1h"}, "timezone": ZURICH}
    rows = fold([flow("2024-03-31T12:15+02:00")], interval=interval)
    assert columns(rows, START, END) == [("2024-03-31T10:00:00.000Z", "2024-03-31T11:00:00.000Z")]


def test_only_the_start_time_is_exported_on_request(fold):
    rows = fold([flow(70)], name="r", interval="1m", times="start", values=[OCTETS])
    assert rows == [{"rule": "r", START: "2013-09-01T09:01:00.000Z", OCTETS: 1}]


def test_direct_takes_packet_reports(fold):
    reports = [
        {"observationTimeMilliseconds": NINE + at, "ipTotalLength": size}
        for at, size in ((0, 40), (999, 60), (1000, 1500))
    ]
    rows = fold(reports, interval="1s", distribution="direct", values=[OCTETS, PACKETS])
    assert series(rows, OCTETS, PACKETS) == [(0, 100, 2), (1, 1500, 1)]


def test_direct_takes_a_packet_capture(tmp_path):
    packets = [(0.25, 53, 10), (0.75, 53, 20), (1.0, 53, 30), (1.5, 123, 48)]
    capture = pcap(
        (NINE / 1000 + at, udp_frame(struct.pack(f"{size}x"), destination=("192.0.2.2", port)))
        for at, port, size in packets
    )
    rule = {"interval": "1s", "distribution": "direct", "keys": [PORT]}
    rows, _ = aggregate(tmp_path, {"rules": [rule]}, capture, options=["--packets"])
    assert series(rows, PORT, OCTETS, PACKETS) == [(0, 53, 86, 2), (1, 53, 58, 1), (1, 123, 76, 1)]


@pytest.mark.parametrize("interval", ["none", "span", {"compose": "100ms"}], ids=str)
def test_rows_without_boundaries_leave_while_running(mediator, interval):
    running = mediator({"rules": [{"interval": interval, "flush": "300ms", "lateness": "100ms"}]})
    now = round(time.time() * 1000)
    running.send(Exporter().message({START: now, END: now, OCTETS: 7}))
    assert total(wait_until(running.rows, "a flush")) == 7
    assert total(running.finish()) == 7


@pytest.mark.parametrize(("late", "want"), [("export", [1, 2]), ("drop", [1])])
def test_a_flow_for_a_closed_interval(mediator, late, want):
    running, exporter = mediator({"rules": [{"interval": "1s", "lateness": "2s", "late": late}]}), Exporter()
    now = round(time.time() * 1000)
    running.send(exporter.message({START: now, END: now, OCTETS: 1}))
    wait_until(running.rows, "the interval to close")
    running.send(exporter.message({START: now, END: now, OCTETS: 2}))
    counted = "late_flows" if late == "export" else "dropped_late_flows"
    running.wait_for(lambda stats: stats["rules"][0][counted] == 1)
    rows = running.finish()
    assert [row[OCTETS] for row in rows] == want
    assert {millis(row[START]) for row in rows} == {now - now % 1000}
