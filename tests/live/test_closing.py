"""Intervals close by the wall clock."""

from live.flows import now_millis
from support import Exporter, millis, total, wait_until

RULE = {"name": "all", "interval": "1s", "lateness": "1s", "keys": [], "values": ["octetDeltaCount"]}


def flow(start: int, octets: int):
    return {"flowStartMilliseconds": start, "flowEndMilliseconds": start, "octetDeltaCount": octets}


def by_start(rows):
    return sorted((millis(row["flowStartMilliseconds"]), row["octetDeltaCount"]) for row in rows)


def test_an_interval_closes_while_traffic_is_idle(mediator, net):
    running, start = mediator({"rules": [RULE]}, host=net.mediator), (now_millis() // 1000 + 2) * 1000
    running.send(Exporter().message(flow(start, 5), flow(start + 999, 6)), source=net.sender)
    (row,) = wait_until(running.rows, "the interval to close")
    assert now_millis() >= start + 2000, "it closed before its end and the lateness had passed"
    assert (*by_start([row]), millis(row["flowEndMilliseconds"])) == ((start, 11), start + 1000)
    assert running.finish() == [row]


def test_a_late_flow_leaves_as_a_further_row(mediator):
    running, exporter, start = mediator({"rules": [RULE]}), Exporter(), (now_millis() // 1000 + 2) * 1000
    running.send(exporter.message(flow(start, 5)))
    wait_until(running.rows, "the interval to close")
    running.send(exporter.message(flow(start, 60), flow(start, 700)))
    wait_until(lambda: len(running.rows()) == 2, "the late row")
    running.wait_for(lambda stats: stats["rules"][0]["late_flows"] == 2)
    assert by_start(running.finish()) == [(start, 5), (start, 760)]


def test_late_flows_can_be_dropped_and_are_then_counted(mediator):
    running, now = mediator({"rules": [RULE | {"lateness": "1m", "late": "drop"}]}), now_millis()
    running.send(Exporter().message(flow(now - 3_600_000, 5), flow(now, 60)))
    running.wait_for(lambda stats: stats["rules"][0]["dropped_late_flows"] == 1)
    assert total(running.finish()) == 60


def test_an_exporters_clock_closes_nothing(mediator):
    running, exporter, now = mediator({"rules": [RULE | {"lateness": "1m"}]}), Exporter(), now_millis() // 1000 * 1000
    next_year = now + 365 * 86_400_000
    running.send(exporter.message(flow(now, 5)), exporter.message(flow(next_year, 60), export_time=next_year // 1000))
    running.wait_for(flow_records=2)
    running.send(exporter.message(flow(now, 700)))
    running.wait_for(flow_records=3)
    assert by_start(running.finish()) == [(now, 705), (next_year, 60)]
