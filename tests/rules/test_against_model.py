"""The engine gives the naive model's rows, whatever the rules, layouts, order and number of shards.

FLOWFOLD_SEEDS=5000 tries more seeds.
"""

import json
import os
import signal
import socket

import pytest

from rules import model
from rules.flows import assert_same_rows
from rules.richer_scenarios import richer_scenario
from rules.scenarios import Scenario
from support import aggregate, free_port, ipfix

SEEDS = int(os.environ.get("FLOWFOLD_SEEDS", 150))
both_kinds = pytest.mark.parametrize("make", [Scenario, richer_scenario], ids=["plain", "richer"])


@both_kinds
@pytest.mark.parametrize("seed", range(SEEDS))
def test_aggregate(tmp_path, make, seed):
    scenario, want = make(seed), None
    files = [b"".join(messages) for messages in scenario.sessions]
    for threads in (1, scenario.draw.randint(2, 6)):
        scenario.draw.shuffle(files)
        rows, stats = aggregate(tmp_path, scenario.config, *files, options=["--threads", threads])
        if want is None:
            want, unmatched, keyless = model.aggregate(scenario.config, scenario.flows, ties=rows)
        assert_same_rows(rows, want, f"{threads} threads, {json.dumps(scenario.config['rules'])}")
        assert (stats["flow_records"], stats["events"]["unmatched_flows"]) == (len(scenario.flows), unmatched)
        assert {rule["name"]: sum(rule["flows_without_key"].values()) for rule in stats["rules"]} == keyless


def live_config(scenario):
    """All flows are late, so they leave at the stop, and give no rows of zeros."""
    cpus = sorted(os.sched_getaffinity(0))
    for rule in scenario.config["rules"]:
        rule |= {"lateness": "1h", "flush": "365d"}
        rule.pop("zero_rows", None)
    return scenario.config | {"workers": {"cpus": [cpus[shard % len(cpus)] for shard in range(3)]}}


def assert_as_the_model(rows, scenario):
    want, *_ = model.aggregate(scenario.config, scenario.flows, ties=rows)
    assert_same_rows(rows, want, json.dumps(scenario.config["rules"]))


@both_kinds
@pytest.mark.parametrize("seed", range(1000, 1000 + SEEDS // 15))
def test_run(mediator, cleanup, make, seed):
    scenario = make(seed)
    running = mediator(live_config(scenario))
    for messages in scenario.sessions:
        exporter = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        for message in messages:
            exporter.sendto(message, ("127.0.0.1", running.port))
    running.wait_for(flow_records=len(scenario.flows))
    assert_as_the_model(running.finish(), scenario)


@both_kinds
@pytest.mark.parametrize("seed", range(2000, 2000 + SEEDS // 5))
def test_run_and_crash(mediator, cleanup, tmp_path, make, seed):
    """All rows come from the checkpoint, which has some as logged flows and some as changed rows."""
    scenario = make(seed)
    config = live_config(scenario) | {"state_dir": tmp_path / "state", "checkpoint": "10ms"}
    running = mediator(config)
    for messages in scenario.sessions:
        running.wait_for_checkpoint()
        exporter = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        for message in messages:
            exporter.sendto(message, ("127.0.0.1", running.port))
    running.wait_for_checkpoint(flow_records=len(scenario.flows))
    running.stop(signal.SIGKILL, code=-signal.SIGKILL)
    assert_as_the_model(running.rows() + mediator(config).finish(), scenario)


@pytest.mark.parametrize("seed", range(3000, 3000 + SEEDS // 15))
def test_two_edges_and_a_core(mediator, cleanup, tmp_path, seed):
    """The edges' partial aggregates go to a running core, and also to files, from which `aggregate` adds the zeros."""
    scenario, of_files, address = richer_scenario(seed), richer_scenario(seed), f"127.0.0.1:{free_port()}"
    config, files = live_config(scenario), [tmp_path / f"edge-{number}.ipfix" for number in range(2)]
    core = mediator(config | {"inputs": [{"tcp": {"listen": address}}]})
    for number, path in enumerate(files):
        outputs = [{"ipfix": {"to": f"tcp://{address}", "partial": True}}, {"file": {"path": path, "partial": True}}]
        edge = mediator(config | {"outputs": outputs})
        for messages in scenario.sessions[number::2]:
            exporter = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            for message in messages:
                exporter.sendto(message, ("127.0.0.1", edge.port))
        edge.wait_for(messages=sum(map(len, scenario.sessions[number::2])))
        edge.stop()
    (folder := tmp_path / "offline").mkdir()
    rows, stats = aggregate(
        folder, of_files.config, ipfix(), *(path for path in files if path.exists() and path.stat().st_size)
    )
    assert_as_the_model(rows, of_files)
    core.wait_for(flow_records=stats["flow_records"])
    assert_as_the_model(core.finish(), scenario)
