"""Checkpoints, `kill -9` and damaged state."""

import json
import shutil
import signal
from pathlib import Path

import pytest

from appliance.traffic import COUNTERS, generate, of_rule, prompt_rule, rule
from support import (
    Exporter,
    Template,
    flowfold,
    free_port,
    ipfix,
    need_program,
    need_root,
    run,
    total,
    wait_until,
    write_config,
)

FLOW = {"sourceIPv4Address": "10.0.0.1", "protocolIdentifier": 6, "octetDeltaCount": 100}


@pytest.fixture
def start(mediator, tmp_path):
    """Each start has an output of its own, and all share one state folder."""
    return lambda *rules, wrapper=(), **config: mediator(
        {"state_dir": tmp_path / "state", "checkpoint": "1s", "rules": rules} | config, wrapper=wrapper
    )


def without_room(tmp_path, from_call=1):
    """A wrapper under which the checkpoint gets no room for further rows."""
    need_root()
    strace = [need_program("strace"), "-Df", "--seccomp-bpf", "-o", tmp_path / "trace", "--trace=fallocate"]
    return [*strace, f"--inject=fallocate:error=ENOSPC:when={from_call}+"]


def checkpoint_and_kill(running, flow_records: int) -> None:
    running.wait_for_checkpoint(flow_records=flow_records)
    running.stop(signal.SIGKILL, code=-signal.SIGKILL)


def test_open_rows_survive_two_crashes_and_merge_with_new_flows(start):
    hosts = rule("hosts", "sourceIPAddress", interval="24h", lateness="24h")
    distinct = rule("distinct", values=[*COUNTERS, "distinctCountOfSourceIPAddress"])
    octets = 0
    for life in range(3):
        running = start(hosts, distinct)
        octets += generate(running, 20_000, "--hosts", 500, "--seed", life)["octets"]
        if life < 2:
            checkpoint_and_kill(running, 20_000)
            assert running.rows() == []
    running.wait_for(flow_records=20_000)
    rows = running.finish()
    [whole], by_host = of_rule(rows, "distinct"), of_rule(rows, "hosts")
    assert (whole["octetDeltaCount"], whole["distinctCountOfSourceIPAddress"], total(by_host)) == (octets, 500, octets)
    assert len(by_host) == len({(row["flowStartMilliseconds"], row["sourceIPv4Address"]) for row in by_host})


@pytest.mark.parametrize("period", ["100ms", "3s"])
def test_a_flood_that_drives_logged_rows_out_of_memory_leaves_each_flow_counted_once(start, period):
    listen = f"127.0.0.1:{free_port()}"
    settings = {"checkpoint": period, "inputs": [{"tcp": {"listen": listen}}], "workers": {"memory": 16 << 20}}
    hosts = rule("hosts", "sourceIPv4Address")
    running = start(hosts, **settings)
    octets = 0
    for flow_records, records in [(0, 1000), (1000, 500_000)]:
        running.wait_for_checkpoint(flow_records=flow_records)
        flags = ["--records", records, "--rate", 0, "--hosts", 16_000_000, "--ipv6", 0]
        octets += json.loads(flowfold("generate", "-o", f"tcp://{listen}", *flags).stdout)["octets"]
    assert running.wait_for(flow_records=501_000, timeout=60)["rules"][0]["early_rows"] > 0
    running.wait_for(lambda stats: stats["outputs"][0]["backlog_rows"] == 0, timeout=60)
    checkpoint_and_kill(running, 501_000)
    after = start(hosts, **settings).finish()
    assert total(running.rows()) + total(after) == octets


def test_a_clean_stop_leaves_nothing_to_repeat(start):
    first = start(rule("r"))
    first.send(Exporter().message(FLOW))
    first.wait_for_checkpoint(flow_records=1)
    assert (total(first.finish()), start(rule("r")).finish()) == (100, [])


def test_rows_exported_before_the_last_checkpoint_are_not_repeated(start):
    first = start(prompt_rule("r", lateness="2s"))
    first.send(Exporter().message(FLOW))
    assert total(wait_until(first.rows, "a row")) == 100
    checkpoint_and_kill(first, 1)
    assert start(prompt_rule("r", lateness="2s")).finish() == []


def test_restored_rows_are_not_repeated_though_no_new_checkpoint_could_be_written(start, tmp_path):
    # An interval that is long past stays open for `lateness`, and as long again once it is restored.
    rules = rule("r", interval="1m", lateness="5s"), rule("kept", interval="24h", lateness="24h")
    first = start(*rules)
    first.send(Exporter().message(FLOW | {"flowStartSeconds": 1_700_000_000}))
    checkpoint_and_kill(first, 1)
    assert first.rows() == []
    with (tmp_path / "state/checkpoint").open("ab") as cut_off:
        cut_off.write(b"\0\0\0")

    second = start(*rules, wrapper=without_room(tmp_path))
    assert total(of_rule(wait_until(second.rows, "a row"), "r")) == 100
    failed = second.wait_for(lambda stats: stats["checkpoints"]["failed"])["checkpoints"]["failed"]
    assert second.wait_for(lambda stats: stats["checkpoints"]["failed"] >= failed + 2)["checkpoints"]["done"] == 0
    second.stop(signal.SIGKILL, code=-signal.SIGKILL)

    rows = start(*rules).finish()
    assert [(row["rule"], row["octetDeltaCount"]) for row in rows] == [("kept", 100)]


@pytest.mark.parametrize("restarts", [False, True])
def test_chains_that_are_held_back_outlast_failing_checkpoints(start, tmp_path, restarts):
    chains = rule("r", "sourceIPv4Address", interval={"compose": "10m"}, flush="1s")
    # Each flush makes a commit or two, so the room ends some seconds after the flow has been saved.
    running = start(chains, wrapper=() if restarts else without_room(tmp_path, from_call=10))
    running.send(Exporter().message(FLOW))
    if restarts:
        checkpoint_and_kill(running, 1)
        running = start(chains, wrapper=without_room(tmp_path))
    running.wait_for(lambda stats: stats["checkpoints"]["failed"] >= 8, timeout=60)
    running.stop(signal.SIGKILL, code=-signal.SIGKILL)
    assert running.rows() == []
    assert total(start(chains).finish()) == 100


def test_a_rule_that_changed_during_the_crash_does_not_misread_its_rows(tmp_path, start):
    first = start(rule("changed", "sourceIPv4Address"), rule("kept"))
    first.send(Exporter().message(FLOW))
    checkpoint_and_kill(first, 1)
    second = start(rule("kept"), rule("changed", "protocolIdentifier"))
    rows = second.finish()
    assert total(of_rule(rows, "kept")) == 100
    assert [row for row in rows if "protocolIdentifier" in row] == []
    assert of_rule(rows, "changed") == []
    assert "flowfold state" in second.log
    assert len(list(tmp_path.rglob("checkpoint.unmatched-*"))) == 1


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: data[: len(data) // 2], id="cut off"),
        pytest.param(lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], id="one bit"),
        pytest.param(lambda data: bytes(len(data)), id="zeros"),
    ],
)
def test_damaged_sessions_are_set_aside(start, tmp_path, damage):
    first = start(rule("r"))
    first.send(Exporter().message(FLOW))
    first.wait_for(flow_records=1)
    first.stop()
    (path := tmp_path / "state/sessions").write_bytes(damaged := damage(path.read_bytes()))
    second = start(rule("r"))
    second.send(Exporter().message(FLOW | {"octetDeltaCount": 7}))
    second.wait_for(flow_records=1)
    assert total(second.finish()) == 7
    [kept] = tmp_path.glob("state/sessions.damaged-*")
    assert kept.read_bytes() == damaged and kept.name in second.log


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("damage", "octets", "is_kept"),
    [
        pytest.param(lambda data, _: bytes(len(data)), 0, True, id="zeros"),
        pytest.param(lambda data, _: flip(data, 20), 0, True, id="a bit of the first commit"),
        pytest.param(lambda data, ends: flip(data, ends[0] + 9), 1, True, id="a bit of a later commit"),
        pytest.param(lambda data, ends: data[: ends[1] + 9], 11, False, id="torn, as by a crash"),
    ],
)
def test_a_damaged_checkpoint_is_used_up_to_its_damage(start, tmp_path, damage, octets, is_kept):
    first, exporter, path, ends = start(rule("r"), checkpoint="200ms"), Exporter(), tmp_path / "state/checkpoint", []
    for sent, flow_octets in enumerate([1, 10, 100], 1):
        first.send(exporter.message(FLOW | {"octetDeltaCount": flow_octets}))
        done = first.wait_for(flow_records=sent)["checkpoints"]["done"]
        first.wait_for(lambda stats, done=done: stats["checkpoints"]["done"] >= done + 3)
        ends.append(path.stat().st_size)
    first.stop(signal.SIGKILL, code=-signal.SIGKILL)
    path.write_bytes(damaged := damage(path.read_bytes(), ends))

    second = start(rule("r"))
    assert total(second.finish()) == octets
    kept = [(path.read_bytes(), path.name in second.log) for path in tmp_path.glob("state/checkpoint.damaged-*")]
    assert kept == [(damaged, True)] * is_kept


def test_two_mediators_cannot_share_a_state_folder(start, tmp_path):
    first = start(rule("r"))
    other = {
        "inputs": [{"udp": {"listen": f"127.0.0.1:{free_port()}"}}],
        "status": {"listen": f"127.0.0.1:{free_port()}"},
    }
    config = first.configure({"state_dir": tmp_path / "state", "rules": [rule("r")]} | other)
    assert str(tmp_path / "state") in flowfold("run", "-c", config, code=1, timeout=20).stderr


def test_a_crash_loses_only_what_came_after_the_last_checkpoint(start):
    first, exporter = start(rule("r", "sourceTransportPort")), Exporter()
    ports = iter(range(1, 65536))

    def send_one_more() -> dict:
        first.send(exporter.message(FLOW | {"sourceTransportPort": next(ports)}))
        return first.stats()

    wait_until(lambda: send_one_more()["flow_records"], "a flow")
    safe = wait_until(lambda: (stats := send_one_more())["checkpoints"]["done"] >= 1 and stats, "a checkpoint")
    wait_until(lambda: send_one_more()["checkpoints"]["done"] >= safe["checkpoints"]["done"] + 2, "two more")
    first.stop(signal.SIGKILL, code=-signal.SIGKILL)
    rows = start(rule("r", "sourceTransportPort")).finish()
    assert 0 < safe["flow_records"] <= len(rows)
    assert sorted((row["sourceTransportPort"], row["octetDeltaCount"]) for row in rows) == [
        (port, 100) for port in range(1, len(rows) + 1)
    ]


def test_a_full_state_folder_fails_checkpoints_and_nothing_else(tmp_path, cleanup, start):
    need_root()
    (tmp_path / "state").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path / "state")
    cleanup.callback(run, "umount", tmp_path / "state")
    running = start(rule("r", "sourceIPv4Address"))
    octets = generate(running, 50_000)["octets"]
    running.wait_for(lambda stats: stats["checkpoints"]["failed"], flow_records=50_000)
    octets += generate(running, 1000)["octets"]
    running.wait_for(flow_records=51_000)
    assert total(running.finish()) == octets and "No space left" in running.log


def test_state_of_format_version_1_is_read(start, tmp_path):
    """The sample is of a mediator with this rule, killed after FLOW and a running total of 70, both at 1 in 10."""
    shutil.copytree(Path(__file__).with_name("state-v1"), tmp_path / "state")
    values = [*COUNTERS, "distinctCountOfSourceIPAddress"]
    running = start(rule("r", "protocolIdentifier", values=values), limits={"template_lifetime": "36500d"})
    [exporter] = running.stats()["exporters"]
    assert (exporter["templates"], exporter["sampling_rate"]) == (3, 10)
    exporter = Exporter()
    running.send(exporter.message(FLOW))
    running.send(exporter.message({"protocolIdentifier": 17, "flowStartSeconds": 9, "octetTotalCount": 75}))
    running.wait_for(flow_records=2)
    names = "protocolIdentifier", "octetDeltaCount", "distinctCountOfSourceIPAddress"
    assert [tuple(row[name] for name in names) for row in running.finish()] == [(6, 2000, 1), (17, 750, 0)]


SELECTOR = Template(300, "selectorId", "samplingInterval", scope=1)
SEQUENCE = Template(301, "selectionSequenceId", "selectorId", "selectorId", scope=1)
DEVICE = Template(302, "exportingProcessId", "systemInitTimeMilliseconds", "flowActiveTimeout", scope=1)
ANNOUNCED = ipfix(
    *(SELECTOR, SELECTOR.data((1, 10), (2, 5)), SEQUENCE, SEQUENCE.data((9, 1, 2))),
    *(DEVICE, DEVICE.data((1, "2024-03-01T11:00:00Z", 60))),
    export_time="2024-03-01T12:00:00Z",
)
CONNECTION = {"protocolIdentifier": 17, "selectionSequenceId": 9, "flowId": 7, "flowStartSeconds": 9}
UPDATE = CONNECTION | {"firewallEvent": 5, "initiatorOctets": 70}


@pytest.mark.parametrize("state", ["sample", "fresh"])
def test_state_of_format_version_2_keeps_what_options_announced(start, tmp_path, state):
    """The sample is of a mediator that was killed as the fresh one is."""
    rules = rule("r", "protocolIdentifier"), rule("times", interval="span", match={"protocolIdentifier": 6})
    config = {"limits": {"template_lifetime": "36500d"}}
    if state == "sample":
        shutil.copytree(Path(__file__).with_name("state-v2"), tmp_path / "state")
    else:
        first = start(*rules, **config)
        first.send(ANNOUNCED, Exporter().message(UPDATE))
        checkpoint_and_kill(first, 1)
    running, exporter = start(*rules, **config), Exporter()
    uptimes = {"flowStartSysUpTime": 0, "flowEndSysUpTime": 3_590_000, "selectionSequenceId": 9}
    running.send(exporter.message(FLOW | uptimes, export_time="2024-03-01T12:00:00Z"))
    running.send(exporter.message(CONNECTION | {"firewallEvent": 2, "initiatorOctets": 75}))
    running.wait_for(flow_records=2)
    rows = running.finish()
    assert {row["protocolIdentifier"]: row["octetDeltaCount"] for row in of_rule(rows, "r")} == {6: 5000, 17: 3750}
    [times] = of_rule(rows, "times")
    assert (times["flowStartMilliseconds"][11:19], times["flowEndMilliseconds"][11:19]) == ("11:58:50", "11:59:50")


def test_a_start_that_fails_keeps_the_rows_of_unchanged_rules(tmp_path, start):
    kept = rule("kept", "sourceIPv4Address")
    first = start(kept, rule("changed", "protocolIdentifier"))
    first.send(Exporter().message(FLOW))
    checkpoint_and_kill(first, 1)
    failing = {
        "state_dir": tmp_path / "state",
        "inputs": [{"udp": {"listen": f"127.0.0.1:{free_port()}"}}],
        "rules": [kept, rule("changed")],
        "outputs": [{"file": {"path": "/dev/null/rows.json"}}],
    }
    flowfold("run", "-c", write_config(tmp_path, failing), code=1)
    assert total(of_rule(start(kept, rule("changed")).finish(), "kept")) == 100
