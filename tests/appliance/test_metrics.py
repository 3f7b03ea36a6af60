"""/metrics, and the dashboard, alerts and manual that name its metrics."""

import json
import re

import pytest

from appliance.traffic import generate, prompt_rule
from support import ROOT, free_port, ipfix, need_program, run, wait_until

MONITORING = ROOT / "deploy/monitoring"


def samples(text: str) -> dict[str, float]:
    return {line.rpartition(" ")[0]: float(line.rpartition(" ")[2]) for line in text.splitlines() if line[0] != "#"}


def names(text: str) -> set[str]:
    return set(re.findall(r"\bflowfold_[a-z_]+", text))


@pytest.fixture
def busy(mediator, tmp_path):
    """A mediator that has decoded, lost and exported something, with an output that is down."""
    outputs = [{"file": {"path": tmp_path / 'a "b"\\.json'}}, {"ipfix": {"to": f"tcp://127.0.0.1:{free_port()}"}}]
    outputs.append({"tee": {"to": [f"udp://127.0.0.1:{free_port()}"]}})
    running = mediator({"rules": [prompt_rule("hosts", "sourceIPAddress")], "outputs": outputs})
    running.send(b"junk")
    generate(running, 2000, "--sampling", 100, "--exporters", 2)
    running.wait_for(
        lambda stats: stats["outputs"][0]["rows"] and not stats["rules"][0]["open_rows"], flow_records=2000
    )
    running.wait_for(lambda stats: all(each["count"] for name, each in stats["latency"].items() if name != "ring_wait"))
    return running


def test_promtool_finds_nothing_and_the_figures_are_right(busy):
    text, stats = busy.get("/metrics")[1], busy.stats()
    done = run(need_program("promtool"), "check", "metrics", input=text)
    assert done.stdout + done.stderr == ""
    found = samples(text)
    assert found["flowfold_flow_records_total"] == found['flowfold_rule_flows_total{rule="hosts"}'] == 2000
    assert found['flowfold_exporter_records_total{exporter="127.0.0.1"}'] >= 2000
    assert found['flowfold_exporter_sampling_rate{exporter="127.0.0.1"}'] == 100
    assert found["flowfold_datagrams_total"] == found["flowfold_messages_total"] + 1 == stats["datagrams"]
    assert sum(value for name, value in found.items() if name.startswith("flowfold_lost_datagrams_total")) == 1
    assert [value for name, value in found.items() if name.startswith("flowfold_output_connected")] == [1, 0]
    assert sum(value for name, value in found.items() if name.startswith("flowfold_tee_dropped_datagrams_total")) > 0
    for name in ("flow_age", "datagram_to_table", "table_swap", "merge", "close_to_export"):
        buckets = [value for sample, value in found.items() if sample.startswith(f"flowfold_{name}_seconds_bucket")]
        assert buckets == sorted(buckets) and buckets[-1] == found[f"flowfold_{name}_seconds_count"] > 0, name


def test_the_dashboard_and_alerts_name_only_metrics_that_exist(busy, mediator, net):
    with_rings = mediator({"rules": [prompt_rule("all")]}, host=net.mediator)
    with_tcp = mediator({"inputs": [{"tcp": {"listen": f"127.0.0.1:{free_port()}"}}], "rules": [prompt_rule("all")]})
    served = {
        sample.partition("{")[0] for each in (busy, with_rings, with_tcp) for sample in samples(each.get("/metrics")[1])
    }
    with_rows = mediator({"rules": [prompt_rule("all", values=["packetsPerSecond"], metrics=1)]})
    generate(with_rows, 100)
    served |= wait_until(lambda: names(with_rows.get("/metrics")[1]) & {"flowfold_row_packets_per_second"}, "a row")
    for file in ("dashboard.json", "alerts.yaml"):
        named = names((MONITORING / file).read_text())
        assert len(named) > 10 and named - served == set(), file


def test_the_manual_names_every_metric_and_counter(busy):
    manual, stats = (ROOT / "docs/monitoring.md").read_text(), busy.stats()
    assert names(manual) == set(re.findall(r"^# TYPE (\w+)", busy.get("/metrics")[1], re.MULTILINE))
    counters = [*stats["lost"], *stats["lost_sets"], *stats["events"], *stats["outputs"][1]["dropped"]]
    counters += stats["tees"][0]["dropped"]
    manual += (ROOT / "docs/inputs-outputs.md").read_text() + (ROOT / "docs/collectors.md").read_text()
    assert [name for name in counters if f"`{name}`" not in manual] == []


def test_every_query_is_valid(tmp_path):
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [
        target["expr"].replace("$__rate_interval", "1m") for each in panels for target in each.get("targets", [])
    ]
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yaml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    done = run(need_program("promtool"), "check", "rules", tmp_path / "rules.yaml", MONITORING / "alerts.yaml")
    assert f"{len(queries)} rules found" in done.stdout


def test_the_alert_on_loss_fires_for_its_cause_alone(tmp_path):
    rises = {
        'flowfold_datagrams_total{instance="m"}': 1000,
        'flowfold_lost_datagrams_total{instance="m",cause="bad_set"}': 20,
        'flowfold_lost_datagrams_total{instance="m",cause="too_short"}': 0,
    }
    alert = {
        "exp_labels": {"instance": "m", "cause": "bad_set", "severity": "critical"},
        "exp_annotations": {"summary": "m loses 2% of its datagrams: bad_set"},
    }
    scenario = {
        "interval": "1m",
        "input_series": [{"series": series, "values": f"0+{rise}x20"} for series, rise in rises.items()],
        "alert_rule_test": [{"eval_time": "15m", "alertname": "FlowfoldLosingDatagrams", "exp_alerts": [alert]}],
    }
    (tmp_path / "t.yaml").write_text(json.dumps({"rule_files": [str(MONITORING / "alerts.yaml")], "tests": [scenario]}))
    assert "SUCCESS" in run(need_program("promtool"), "test", "rules", tmp_path / "t.yaml").stdout


def test_exporter_labels_are_bounded(mediator):
    running = mediator({"rules": [prompt_rule("all")]})
    for number in range(700):
        with running.host.socket() as exporter:
            exporter.bind((f"127.1.{number // 250}.{number % 250 + 1}", 0))
            exporter.sendto(ipfix(), ("127.0.0.1", running.port))
    running.wait_for(messages=700)
    found = samples(running.get("/metrics")[1])
    messages = [value for name, value in found.items() if name.startswith("flowfold_exporter_messages_total")]
    assert (len(messages), sum(messages)) == (501, 700)
    assert len(json.loads(running.get("/stats?exporters=all")[1])["exporters"]) == 700
