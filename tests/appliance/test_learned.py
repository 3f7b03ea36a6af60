"""Announced names and the known keys of `zero_rows` outlast a restart, a crash and an upgrade."""

import signal
import time

import pytest

from appliance.test_upgrade import all_rows, finish, program  # noqa: F401
from appliance.traffic import prompt_rule
from exporters.test_names import NAME, name, traffic
from rules.flows import OCTETS, START, columns
from support import Exporter, wait_until

EVENTS = ["stop", "crash", "upgrade", "upgrade without state_dir"]


@pytest.fixture
def interrupt(mediator, program, tmp_path):  # noqa: F811
    """Starts a mediator, lets `teach` tell it something that is saved in `file`, and returns the next one."""

    def run(event, config, teach, file):
        config |= {} if event == "upgrade without state_dir" else {"state_dir": tmp_path / "state"}
        teach(running := mediator(config))
        if event.startswith("upgrade"):
            # The second shows that what was only restored is passed on too.
            program.upgrade(running)
            program.upgrade(running)
            return running
        if event == "crash":
            wait_until((tmp_path / "state" / file).exists, file)
        running.stop(*((signal.SIGKILL, None) if event == "crash" else ()))
        return mediator(config)

    return run


def teach_a_name(running):
    running.send(name(7, "uplink"))
    running.wait_for(options_records=1)


@pytest.mark.parametrize("event", EVENTS)
def test_a_name_is_still_known(interrupt, event):
    rule = {"match": {NAME: "uplink"}, "keys": [NAME]}
    running = interrupt(event, {"rules": [rule]}, teach_a_name, "names")
    running.send(traffic(7, 100, sequence=1))
    running.wait_for(flow_records=1)
    assert columns(finish(running), NAME, OCTETS) == [("uplink", 100)]


@pytest.mark.parametrize("event", EVENTS)
def test_a_silent_key_still_gets_its_zeros(interrupt, event, tmp_path):
    def teach(running):
        running.send(Exporter().message({"flowEndMilliseconds": int(time.time() * 1000), "vlanId": 7, OCTETS: 5}))
        running.wait_for(lambda stats: stats["rules"][0]["known_keys"] == 1)
        if event == "crash":
            learned = time.time()
            saved = tmp_path / "state/known-keys"
            wait_until(lambda: saved.exists() and saved.stat().st_mtime > learned + 0.5, "the key to be saved")

    running = interrupt(event, {"rules": [prompt_rule("vlans", "vlanId", zero_rows="1h")]}, teach, "known-keys")
    since = {row[START] for row in all_rows(running)}
    wait_until(lambda: len({row[START] for row in all_rows(running)} - since) >= 3, lambda: running.log)
    assert {(row["vlanId"], row[OCTETS]) for row in finish(running) if row[START] not in since} == {(7, 0)}


def test_intervals_that_a_stop_has_exported_get_no_zeros_after_the_start(mediator, tmp_path):
    config = {"rules": [prompt_rule("vlans", "vlanId", zero_rows="1h", lateness="3s")], "state_dir": tmp_path / "state"}
    first, exporter = mediator(config), Exporter()
    for _ in range(10):
        first.send(exporter.message({"flowEndMilliseconds": int(time.time() * 1000), "vlanId": 7, OCTETS: 5}))
        time.sleep(0.25)
    first.wait_for(flow_records=10)
    rows = first.finish()
    second = mediator(config)
    wait_until(lambda: any(row[OCTETS] == 0 for row in all_rows(second)), lambda: second.log)
    rows += finish(second)
    busy = {row[START] for row in rows if row[OCTETS]}
    assert len(busy) >= 3 and not busy & {row[START] for row in rows if row[OCTETS] == 0}


def test_a_damaged_file_is_logged_and_its_names_are_learned_anew(mediator, tmp_path):
    config = {"rules": [{"keys": [NAME]}], "state_dir": tmp_path / "state"}
    teach_a_name(first := mediator(config))
    first.stop()
    saved = tmp_path / "state/names"
    saved.write_bytes(saved.read_bytes().replace(b"uplink", b"UPLINK"))
    running = mediator(config)
    running.wait_for_log("cannot restore all of the saved names")
    running.send(traffic(7, 100, sequence=1))
    running.wait_for(flow_records=1)
    assert columns(running.finish(), NAME, OCTETS) == [("7", 100)]
