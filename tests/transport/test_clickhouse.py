"""The tables that `check` prints, and the Kafka set-up in deploy/clickhouse, on chdb."""

import json

import pytest
from chdb import session

from support import ROOT, Exporter, aggregate, flowfold, parse_rows, total, write_config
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


def load(folder, sql, rows):
    (path := folder / "rows.json").write_text("\n".join(map(json.dumps, rows)))
    sql(f"INSERT INTO flowfold_rows SELECT * FROM file('{path}', JSONAsString)")


def test_late_rows_combine_into_the_answer_of_one_pass(tmp_path, sql):
    halves = [flows(2000, seed) for seed in (1, 2)]
    for half in halves:
        load(tmp_path, sql, aggregate(tmp_path, RULES, b"".join(messages(half)))[0])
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


def test_the_topics_values_reach_the_tables_by_way_of_the_kafka_set_up(tmp_path, mediator, broker, sql):
    """chdb cannot start a Kafka engine. So that statement is only parsed, and the test carries the values."""
    running = mediator({"rules": [HELD], "outputs": [broker.output()]})
    feed(running, flows(500))
    running.stop()
    (path := tmp_path / "values.json").write_bytes(b"".join(value for _, value in broker.values()))
    table, view, _ = (ROOT / "deploy/clickhouse/kafka.sql").read_text().split(";")
    assert sql(f"EXPLAIN AST {table}")
    sql(table.partition("ENGINE = Kafka")[0] + "ENGINE = Null")
    sql(view)
    sql(f"INSERT INTO flowfold_kafka SELECT * FROM file('{path}', JSONAsString)")
    assert sums(sql("SELECT * FROM hosts FINAL")) == sums(flows(500))


def test_flows_that_are_passed_through_are_all_kept(tmp_path, sql):
    config = {"rules": [{"name": "raw", "passthrough": True}]}
    sql(flowfold("check", "-c", write_config(tmp_path, config), "--clickhouse").stdout)
    load(tmp_path, sql, aggregate(tmp_path, config, b"".join(messages(flows(50) * 2)))[0])
    assert sums([json.loads(row["json"]) for row in sql("SELECT json FROM raw")]) == sums(flows(50) * 2)


def test_a_column_holds_addresses_of_both_versions(tmp_path, sql):
    config = {
        "fields": {"net": "sourceIPAddress/24/48"},
        "rules": [{"name": "nets", "interval": "none", "keys": ["net"]}],
    }
    sources = [{"sourceIPv4Address": "192.0.2.1"}, {"sourceIPv6Address": "2001:db8::1"}]
    data = b"".join(Exporter().messages([source | {"octetDeltaCount": 1} for source in sources]))
    sql(flowfold("check", "-c", write_config(tmp_path, config), "--clickhouse").stdout)
    load(tmp_path, sql, aggregate(tmp_path, config, data)[0])
    aggregate(tmp_path, config, data, options=["-o", tmp_path / "rows.csv"])
    for table in ("nets FINAL", f"file('{tmp_path}/rows.csv')"):
        rows = sql(f"SELECT net, toUInt8(netPrefixLength) AS length FROM {table} ORDER BY net")
        assert rows == [{"net": "192.0.2.0", "length": 24}, {"net": "2001:db8::", "length": 48}]
