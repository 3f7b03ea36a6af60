"""Correlation (RFC 7015, 4.2.1): the views of one flow become one flow with all their fields."""

import os
import random
from collections import Counter

import pytest

from rules.flows import DESTINATION, FLOWS, NINE, OCTETS, PACKETS, PORT, PROTOCOL, SOURCE, columns, flow
from support import Exporter, Template, aggregate, ipfix, pcap, total, udp_frame, wait_until

APPLICATION, VLAN, DROPPED = "applicationName", "vlanId", "droppedOctetDeltaCount"
COUNTS = ("joined_flows", "unpartnered_flows", "merged_views", "late_views", "flows_released_early")
BY_APPLICATION = {"keys": [{"field": APPLICATION, "default": "none"}], "values": [OCTETS, FLOWS]}


def view(start=0, end=10, octets=None, port=80, **fields):
    five_tuple = {SOURCE: "10.0.0.1", DESTINATION: "10.0.0.2", "sourceTransportPort": 9, PORT: port, PROTOCOL: 6}
    return {
        name: value for name, value in flow(start, end, octets, **five_tuple, **fields).items() if value is not None
    }


def correlate(folder, reports, rule=BY_APPLICATION, **settings):
    """Each report is when it arrives, in seconds after nine, its router's number, and a record or a whole message."""
    routers, frames = {}, []
    for arrival, router, record in reports:
        exporter = routers.setdefault(router, Exporter())
        message = record if isinstance(record, bytes) else exporter.message(record, export_time=NINE // 1000)
        frames.append((NINE / 1000 + arrival, udp_frame(message, (f"192.0.2.{router}", 50000))))
    rows, stats = aggregate(folder, {"correlate": settings or True, "rules": [rule]}, pcap(frames))
    counts = [stats["events"][name] for name in COUNTS]
    assert sum(counts[:3]) == stats["flow_records"]
    return rows, counts


def by_application(rows):
    return columns(rows, APPLICATION, OCTETS, FLOWS)


@pytest.mark.parametrize("routers", [(1, 2), (1, 1)], ids=["two routers", "two templates"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("octets", [None, 0, 100])
def test_two_views_become_one_flow_whichever_comes_first(tmp_path, routers, order, octets):
    views = [view(octets=100), view(1, 9, octets, **{APPLICATION: "http"})][::order]
    rows, counts = correlate(tmp_path, zip((10, 11), routers, views, strict=True))
    assert (by_application(rows), counts) == ([("http", 100, 1)], [1, 0, 1, 0, 0])


def test_a_view_without_a_partner_or_a_key_still_counts(tmp_path):
    views = [view(octets=1), view(port=81, **{APPLICATION: "dns"}), flow(octets=2), view(100, 110, 4)]
    rows, counts = correlate(tmp_path, [(0, 1, one) for one in views[:3]] + [(1, 2, one) for one in views[2:]])
    assert (by_application(rows), counts) == ([("dns", 0, 1), ("none", 9, 4)], [0, 5, 0, 0, 0])


def test_a_view_that_comes_after_the_wait_is_not_counted_again_and_serves_the_next_record(tmp_path):
    reports = [(10, 1, view(0, 10, 1)), (31, 2, view(0, 10, 1, **{APPLICATION: "http"})), (32, 1, view(10, 30, 2))]
    rows, counts = correlate(tmp_path, reports)
    assert (by_application(rows), counts) == ([("http", 2, 1), ("none", 1, 1)], [1, 1, 1, 1, 0])


def test_keys_that_are_used_again_are_flows_of_their_own_however_far_the_other_view_lags(tmp_path):
    reports = [(start + 1, 1, view(start, start + 1, 100)) for start in (0, 70, 140)]
    names = {0: "dns", 70: "ntp", 140: "ssh"}
    reports += [(150, 2, view(start, start + 1, 100, **{APPLICATION: name})) for start, name in names.items()]
    rows, _ = correlate(tmp_path, reports, wait="3m")
    assert by_application(rows) == [("dns", 100, 1), ("ntp", 100, 1), ("ssh", 100, 1)]


def test_a_delayed_record_counts_though_another_process_has_taken_over_after_its_time(tmp_path):
    slow = [(72, 1, view(0, 60, 60)), (132, 1, view(60, 125, 65)), (192, 1, view(125, 180, 55))]
    quick = [(start + 5, 2, view(start, start + 5, 5)) for start in range(70, 180, 5)]
    rows, _ = correlate(tmp_path, sorted(slow + quick, key=lambda report: report[0]))
    assert total(rows) == 180


def test_metering_processes_of_one_template_are_told_apart_by_their_id(tmp_path):
    reports = [(0, 1, view(octets=100, meteringProcessId=process)) for process in (1, 2)]
    assert total(correlate(tmp_path, reports)[0]) == 100


def test_a_process_may_change_its_template_but_a_second_one_stays_second(tmp_path):
    changed = [view(0, 10, 1), view(10, 20, 2, **{VLAN: 1})]
    second = [view(5, 25, 100, **{APPLICATION: "http"}), view(25, 30, 100, **{APPLICATION: "http"})]
    rows, _ = correlate(tmp_path, [(0, 1, one) for one in (*changed, *second, view(20, 30, 4, **{VLAN: 1}))])
    assert by_application(rows) == [("http", 7, 3)]


@pytest.mark.parametrize("distribution", ["start", "proportional"])
def test_another_views_total_counter_counts_once(tmp_path, distribution):
    counter = "droppedOctetTotalCount"
    reports = [(t, 1, view(t - 10, t, 1)) for t in (10, 20, 30)]
    reports += [(t + 1, 2, view(0, t, **{counter: 5 * t})) for t in (10, 20, 30)]
    rule = {"interval": "1m", "distribution": distribution, "values": [OCTETS, counter]}
    rows, _ = correlate(tmp_path, sorted(reports, key=lambda report: report[0]), rule, wait="5s")
    assert columns(rows, OCTETS, counter) == [(3, 150)]


def test_a_total_that_stands_still_is_not_replaced_by_another_views(tmp_path):
    counter = "droppedOctetTotalCount"
    reports = [(t, router, view(0, t, 1, **{counter: t * router - t + 7})) for t in (10, 20) for router in (1, 2)]
    rule = {"interval": "1m", "distribution": "proportional", "values": [counter]}
    assert total(correlate(tmp_path, reports, rule, wait="5s")[0], counter) == 7


def test_a_name_comes_from_the_router_whose_number_is_taken(tmp_path):
    names = Template(300, "ingressInterface", "interfaceName", scope=1)
    reports = [(0, 2, ipfix(names, names.data((7, "probe"))))]
    reports += [(1, 1, view(octets=1)), (1, 1, view(octets=2, port=81, ingressInterface=7))]
    reports += [(2, 2, view(port=port, ingressInterface=7)) for port in (80, 81)]
    rule = {"keys": ["ingressInterfaceName"], "values": [OCTETS, {"first": "ingressInterfaceName", "as": "seen"}]}
    rows, _ = correlate(tmp_path, reports, rule)
    assert columns(rows, "ingressInterfaceName", "seen", OCTETS) == [("7", None, 2), ("probe", "probe", 1)]


def test_full_memory_lets_the_oldest_leave_early_and_loses_nothing(tmp_path):
    reports = [(0, 1, view(octets=1, port=port)) for port in range(5000)]
    rows, counts = correlate(tmp_path, reports, memory="128KiB")
    assert by_application(rows) == [("none", 5000, 5000)] and 4800 < counts[-1] < 5000


def test_ipfix_files_go_by_their_export_times_on_any_number_of_threads(tmp_path):
    def file(domain, seconds, **fields):
        views = [view(port=port, **fields) for port in range(3000)]
        return b"".join(Exporter(domain).messages(views, export_time=NINE // 1000 + seconds))

    for seconds, application in (19, "http"), (20, "none"):
        files = file(1, 0, octets=1), file(1, seconds, octets=1, **{APPLICATION: "http"})
        rows, _ = aggregate(tmp_path, {"correlate": True, "rules": [BY_APPLICATION]}, *files, options=["--threads", 4])
        assert by_application(rows) == [(application, 3000, 3000)]


def test_a_core_joins_the_flows_that_an_edge_has_passed_through(tmp_path):
    views = {"192.0.2.1": view(octets=100), "192.0.2.2": view(octets=90, **{APPLICATION: "http"})}
    capture = pcap(udp_frame(Exporter().message(one), (router, 50000)) for router, one in views.items())
    passed = tmp_path / "passed.ipfix"
    aggregate(tmp_path, {"rules": [{"passthrough": True}]}, capture, options=["-o", passed])
    rows, _ = aggregate(tmp_path, {"correlate": True, "rules": [BY_APPLICATION]}, passed)
    assert by_application(rows) == [("http", 100, 1)]


FIELDS = {1: [OCTETS, PACKETS], 2: [OCTETS, VLAN, DROPPED], 3: [APPLICATION, DROPPED], 4: [APPLICATION, VLAN, PACKETS]}
AMOUNTS = (PACKETS, DROPPED)


def random_reports(rng):
    """Routers with different fields, timeouts and delays each see some of the flows. Arrivals are in milliseconds."""
    reports = []
    for port in range(150):
        begins, length = rng.randrange(300), rng.choice([0, 5, 40, 130])
        for router in rng.sample(list(FIELDS), rng.randint(1, 4)):
            timeout, delay = rng.choice([10, 25, 60]), rng.choice([0, 3, 15, 30])
            for start in range(begins, begins + length + 1, timeout):
                end = min(start + timeout, begins + length)
                fields = {
                    name: f"a{rng.randrange(3)}" if name == APPLICATION else rng.randint(1, 999)
                    for name in FIELDS[router]
                }
                reports.append((end + delay, router, view(start, end, port=port) | fields))
    rng.shuffle(reports)
    arrivals = Counter()
    for at, (second, *rest) in enumerate(reports):
        arrivals[second] += 1
        reports[at] = (second * 1000 + arrivals[second], *rest)
    return sorted(reports, key=lambda report: report[0])


def model(reports, wait):
    """The joined flows, worked out for each flow from its whole history. The window covers all of it."""
    joined = []
    for port in {record[PORT] for *_, record in reports}:
        history = [(time, router, record) for time, router, record in reports if record[PORT] == port]
        first = history[0][1]
        taken_over, counting = next(((t, router) for t, router, record in history if OCTETS in record), (10**9, None))
        counted = [
            (time + wait, router, record)
            for time, router, record in history
            if router == counting or (router == first and time + wait <= taken_over)
        ]
        given = [(time, router, record) for time, router, record in history if router != counting]
        used = {name: set() for name in AMOUNTS}
        for leaves, router, record in counted:
            whole = record | {"router": f"192.0.2.{router}"}
            for name in (APPLICATION, VLAN, *AMOUNTS):
                offers = [(time, giver, one[name]) for time, giver, one in given if time < leaves and name in one]
                offers = [(time, value) for time, giver, value in offers if giver == offers[0][1]]
                if name in AMOUNTS and name in record:
                    used[name].add(leaves - wait)
                elif name in AMOUNTS:
                    whole[name] = sum(value for time, value in offers if time not in used[name])
                    used[name].update(time for time, _ in offers)
                elif name not in record and offers:
                    whole[name] = offers[-1][1]
            joined.append(whole)
    return joined


@pytest.mark.parametrize("seed", range(12))
def test_random_views_against_a_model(tmp_path, seed):
    reports = random_reports(random.Random(seed))
    wait = [1, 8, 20, 500][seed % 4]
    keys = [PORT, "exporterIPv4Address", {"field": APPLICATION, "default": "none"}, {"field": VLAN, "default": 0}]
    sums = (OCTETS, *AMOUNTS)
    in_seconds = [(time / 1000, *rest) for time, *rest in reports]
    rows, counts = correlate(
        tmp_path, in_seconds, {"keys": keys, "values": [*sums, FLOWS]}, window="1h", wait=f"{wait}s"
    )
    expected = Counter()
    for one in model(reports, wait * 1000):
        for name in (*sums, FLOWS):
            expected[one[PORT], one["router"], one.get(APPLICATION, "none"), one.get(VLAN, 0), name] += (
                one | {FLOWS: 1}
            ).get(name, 0)
    found = {
        (row[PORT], row["exporterIPv4Address"], row[APPLICATION], row[VLAN], name): row[name]
        for row in rows
        for name in (*sums, FLOWS)
    }
    assert found == dict(expected)
    assert min(counts[:3]) > 20


def live(wait, rule=BY_APPLICATION):
    return {"correlate": {"wait": wait}, "workers": {"cpus": [min(os.sched_getaffinity(0))] * 2}, "rules": [rule]}


def send_views(running, cleanup, domain, ports, **fields):
    """Each flow comes from a port of its own, so that its views reach either shard."""
    for port in ports:
        message = Exporter(domain).message(view(port=port, **fields))
        cleanup.enter_context(running.host.socket()).sendto(message, ("127.0.0.1", running.port))


def test_an_idle_shard_lets_its_flows_go_after_the_wait(mediator, cleanup):
    running = mediator(live("3s", BY_APPLICATION | {"flush": "1s"}))
    send_views(running, cleanup, 1, range(30), **{APPLICATION: "http"})
    send_views(running, cleanup, 2, range(30), octets=1)
    wait_until(lambda: total(running.rows()) == 30, "the joined flows")
    rows = running.finish()
    assert ({row[APPLICATION] for row in rows}, total(rows), total(rows, FLOWS)) == ({"http"}, 30, 30)


def test_a_reload_and_a_stop_release_what_waits_and_count_nothing_twice(mediator, cleanup):
    running = mediator(live("5m"))
    send_views(running, cleanup, 1, range(60), octets=1)
    running.wait_for(flow_records=60)
    send_views(running, cleanup, 2, range(30), octets=1, **{APPLICATION: "before"})
    stats = running.wait_for(lambda stats: stats["events"]["merged_views"] == 30)
    assert stats["rules"][0]["flows"] == 0 and all(shard["records"] for shard in stats["shards"])

    more_columns = live("5m")
    more_columns["rules"].insert(0, {"name": "other", "keys": [VLAN, "interfaceName"]})
    running.reload(more_columns)
    events = running.wait_for(lambda stats: stats["events"]["unpartnered_flows"] == 30)["events"]
    assert events["joined_flows"] == 30
    send_views(running, cleanup, 2, range(20, 70), octets=1, **{APPLICATION: "after"})
    send_views(running, cleanup, 1, range(20, 25), start=10, end=20, octets=100)
    assert running.wait_for(lambda stats: stats["events"]["merged_views"] == 70, flow_records=145)
    octets = Counter()
    for row in running.finish():
        octets[row[APPLICATION]] += row[OCTETS]
    assert octets == {"before": 30, "none": 30, "after": 510}
