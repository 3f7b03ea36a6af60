"""A rule's latest rows on /metrics, and the alert that real Prometheus makes of them."""

import json
import re
import signal
import time

from appliance.test_metrics import MONITORING, samples
from appliance.traffic import prompt_rule
from support import LOCAL, ROOT, Daemon, Exporter, free_port, need_program, run, wait_until

OCTETS, PACKETS, NAME = "octetDeltaCount", "packetDeltaCount", "applicationName"


def rows_of(text):
    return {sample: value for sample, value in samples(text).items() if sample.startswith("flowfold_row_")}


def scrape_after(running, *flows):
    """Sends flows of one instant, and returns /metrics while it has their rows."""
    now = {"flowEndMilliseconds": int(time.time() * 1000)}
    running.send(*Exporter().messages([flow | now for flow in flows]))
    return wait_until(lambda: (text := running.get("/metrics")[1]) and rows_of(text) and text, "rows in /metrics")


def test_the_largest_rows_are_served_under_the_cap_and_then_vanish(mediator):
    values = [OCTETS, "bitsPerSecond", {"first": "sourceIPv4Address"}]
    capped = prompt_rule("capped", "vlanId", interval="2s", values=values, having={OCTETS: ">1"}, metrics=25)
    running = mediator({"rules": [capped, prompt_rule("all", interval="2s", values=[OCTETS], metrics=1)]})
    scrape_after(running, *({"vlanId": n, OCTETS: n, "sourceIPv4Address": "192.0.2.1"} for n in range(1, 21)))
    text = wait_until(lambda: (text := running.get("/metrics")[1]).count('{rule="all"} 210') and text, "both rules")
    assert rows_of(text) == {
        'flowfold_row_octet_delta_count{rule="all"}': 210,
        **{f'flowfold_row_octet_delta_count{{rule="capped",vlan_id="{n}"}}': n for n in range(9, 21)},
        **{f'flowfold_row_bits_per_second{{rule="capped",vlan_id="{n}"}}': 4 * n for n in range(9, 21)},
    }
    assert samples(text)['flowfold_rule_unserved_rows{rule="capped"}'] == 7
    assert text.count("# TYPE flowfold_row_octet_delta_count gauge") == 1
    status = running.stats()["rules"][0]
    assert "metrics" not in status and len(status["top_rows"]) == 10
    wait_until(lambda: not rows_of(running.get("/metrics")[1]), "the rows to vanish")


def test_any_text_and_any_name_give_valid_metrics(mediator):
    keys = [{"field": NAME, "as": "job"}, {"field": "vlanId", "as": "7 up"}]
    values = [{"field": OCTETS, "as": "my.size"}, {"sum": "duration", "as": "mySize"}]
    running = mediator({"rules": [prompt_rule("a-b", *keys, interval="2s", values=values, metrics=100)]})
    texts = ['say "hi"} 1\nup{', "back\\slash", b"\xff", b"\xfe", b"\0"]
    text = scrape_after(running, *({NAME: name, "vlanId": 1, OCTETS: 9 - n} for n, name in enumerate(texts)))
    done = run(need_program("promtool"), "check", "metrics", input=text)
    assert done.stdout + done.stderr == ""
    labels = ['job_2="say \\"hi\\"} 1\\nup{",', 'job_2="back\\\\slash",', 'job_2="\ufffd",', ""]
    assert rows_of(text) == {
        f'flowfold_row_{name}{{rule="a-b",{label}field_7_up="1"}}': value
        for label, octets in zip(labels, (9, 8, 7, 5), strict=True)
        for name, value in (("my_size", octets), ("my_size_2", 0))
    }
    assert samples(text)['flowfold_rule_unserved_rows{rule="a-b"}'] == 1


def test_a_reload_that_removes_the_metrics_ends_them_at_once(mediator):
    rule = prompt_rule("all", interval="3s")
    running = mediator({"rules": [rule | {"metrics": 10}]})
    scrape_after(running, {OCTETS: 1})
    running.reload({"rules": [rule]})
    assert "flowfold_row_" not in running.get("/metrics")[1]


def test_prometheus_names_the_target_of_a_flood_until_it_ends(mediator, cleanup, tmp_path):
    recipe = (ROOT / "docs/recipes/flood-alert.yaml").read_text().replace("1m", "1s").replace("70s", "500ms")
    running, port = mediator({"rules": [prompt_rule("idle")]}), free_port()
    sections = {name: value for name, value in json.loads(running.config_path.read_text()).items() if name != "rules"}
    running.config_path.write_text(recipe + "".join(f"{name}: {json.dumps(v)}\n" for name, v in sections.items()))
    running.signal(signal.SIGHUP)
    running.wait_for(lambda stats: stats["reloads"]["done"])
    target = {"targets": [f"127.0.0.1:{running.status_port}"]}
    settings = {
        "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
        "rule_files": [str(MONITORING / "alerts.yaml")],
        "scrape_configs": [{"job_name": "flowfold", "static_configs": [target]}],
    }
    (tmp_path / "prometheus.yaml").write_text(json.dumps(settings))
    flags = ["--config.file=prometheus.yaml", "--storage.tsdb.path=tsdb", f"--web.listen-address=127.0.0.1:{port}"]
    prometheus = cleanup.enter_context(Daemon([need_program("prometheus"), *flags], tmp_path / "prometheus.log"))
    exporter = Exporter()

    def floods_while_sending(packets):
        now = {"flowEndMilliseconds": int(time.time() * 1000), "sourceIPv4Address": "203.0.113.1"}
        flows = [now | {"destinationIPv4Address": f"192.0.2.{host}", PACKETS: n} for host, n in packets.items()]
        running.send(*exporter.messages(flows))
        status, body = LOCAL.get(port, "/api/v1/alerts")
        alerts = json.loads(body)["data"]["alerts"] if status == 200 else []
        return [alert for alert in alerts if alert["labels"]["alertname"] == "FlowfoldFlood"]

    [alert] = wait_until(lambda: floods_while_sending({80: 200_000, 81: 10}), lambda: prometheus.log, timeout=60)
    assert (alert["state"], alert["labels"]["target"]) == ("firing", "192.0.2.80")
    assert re.fullmatch(r"192\.0\.2\.80 gets [\d.]+[kM] packets a second", alert["annotations"]["summary"])
    wait_until(lambda: not floods_while_sending({}), "the alert to resolve")
    assert json.loads(LOCAL.get(port, "/api/v1/query?query=up")[1])["data"]["result"][0]["value"][1] == "1"
