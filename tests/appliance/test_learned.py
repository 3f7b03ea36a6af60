"""Announced names and the known keys of `zero_rows` outlast a restart, a crash and an upgrade."""

import signal
import time

import pytest

from appliance.test_upgrade import program  # noqa: F401
from appliance.traffic import prompt_rule
from exporters.test_names import NAME, name, traffic
from rules.flows import OCTETS, columns
from support import Exporter, wait_until

EVENTS = ["stop", "crash", "upgrade", "upgrade without state_dir"]


@pytest.fixture
def interrupt(mediator, program, tmp_path):  # noqa: F811
    """Starts a mediator, lets `teach` tell it something that is saved in `file`, and returns the one after the event."""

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
    assert columns(running.finish(), NAME, OCTETS) == [("uplink", 100)]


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
    before = len(running.rows())
    wait_until(lambda: len(running.rows()) >= before + 3, lambda: running.log)
    assert columns(running.finish()[-2:], "vlanId", OCTETS) == [(7, 0), (7, 0)]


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
