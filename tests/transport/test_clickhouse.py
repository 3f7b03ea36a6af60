"""The tables that `check` prints, and the Kafka set-up in deploy/clickhouse, on chdb."""

import json

import pytest
from chdb import session

from support import ROOT, aggregate, flowfold, parse_rows, total, wait_until, write_config
from transport.rig import HELD, HOSTS, UNMERGEABLE, feed, flows, messages, sums

TOTALS = {"name": "totals", "interval": "none", "keys": [], "values": ["octetDeltaCount", "tcpControlBits"]}
TOP = HOSTS | {"name": "top", "keys": ["destinationTransportPort"], "top": {"count": 3, "by": "octetDeltaCount"}}
RULES = {"rules": [HOSTS, UNMERGEABLE, TOTALS, TOP]}


@pytest.fixture
def sql(tmp_path):
    """Runs statements in a database that has the rules' tables, and returns the rows of the last."""
    database = session.Session(str(tmp_path / "clickhouse"))

    def query(text):
        return parse_rows(database.query(text, "JSONEachRow").data())

    query("SET output_format_json_quote_64bit_integers = 0")
    query(flowfold("check", "-c", write_config(tmp_path, RULES), "--clickhouse").stdout)
    yield query
    database.close()


def test_late_rows_combine_into_the_answer_of_one_pass(tmp_path, sql):
    halves = [flows(2000, seed) for seed in (1, 2)]
    for half in halves:
        rows, _ = aggregate(tmp_path, RULES, b"".join(messages(half)))
        (path := tmp_path / "rows.json").write_text("\n".join(map(json.dumps, rows)))
        sql(f"INSERT INTO flowfold_rows SELECT * FROM file('{path}', JSONAsString)")
    whole, _ = aggregate(tmp_path, RULES, b"".join(messages(everything := sum(halves, []))))

    hosts = sql("SELECT * FROM hosts FINAL")
    assert sums(hosts) == sums(everything)
    assert len(hosts) == sum(row["rule"] == "hosts" for row in whole)
    columns = ["flowStartMilliseconds", "destinationTransportPort", "octetDeltaCount", "deltaFlowCount", "largest"]
    services = sql("SELECT * FROM services FINAL SETTINGS date_time_output_format = 'iso'")
    expected = [row for row in whole if row["rule"] == "services"]
    assert sorted([row[name] for name in columns] for row in services) == sorted(
        [row[name] for name in columns] for row in expected
    )
    assert sql("SELECT octetDeltaCount FROM totals FINAL") == [{"octetDeltaCount": total(everything)}]
    top = sql("SELECT * FROM top FINAL")
    assert total(top) == total(everything)
    assert sum(row["destinationTransportPort"] is None for row in top) == 3


def test_rows_flow_from_kafka_into_the_tables(mediator, broker, sql):
    running = mediator({"rules": [HELD], "outputs": [broker.output()]})
    feed(running, flows(500))
    running.stop()
    set_up = (ROOT / "deploy/clickhouse/kafka.sql").read_text()
    sql(set_up.replace("k1:9092", broker.address).replace("'aggregates'", f"'{broker.topic}'"))
    wait_until(lambda: sums(sql("SELECT * FROM hosts FINAL")) == sums(flows(500)), "the rows", 60)
