"""A wall clock that steps, for the mediator's process alone."""

import time
from pathlib import Path

import pytest

from appliance.traffic import prompt_rule
from support import Exporter, total, wait_until


@pytest.mark.parametrize("step", [3600, -3600, 400 * 86400], ids=["an hour on", "an hour back", "a year on"])
def test_intervals_go_on_closing_and_nothing_is_lost(mediator, tmp_path, step):
    library = next(Path("/usr/lib").glob("**/faketime/libfaketimeMT.so.1"), None) or pytest.skip("needs faketime")
    offset, exporter = tmp_path / "offset", Exporter()

    def set_clock(seconds: int) -> None:
        (tmp_path / "next").write_text(f"{seconds:+}\n")
        (tmp_path / "next").replace(offset)

    def send(octets: int, seconds: int) -> None:
        running.send(exporter.message({"octetDeltaCount": octets}, export_time=int(time.time()) + seconds))

    def exported(octets: int) -> None:
        wait_until(lambda: total(running.rows()) == octets, lambda: f"{octets} octets in {running.rows()}")

    set_clock(0)
    faking = {"FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    running = mediator({"rules": [prompt_rule("r", lateness="2s")]}, env=faking | {"LD_PRELOAD": str(library)})
    send(1, 0)
    running.wait_for(flow_records=1)
    set_clock(step)
    time.sleep(0.3)
    # One flow by the new clock, and one from an exporter that kept the old.
    send(20, step)
    send(300, 0)
    stats = running.wait_for(flow_records=3)
    assert stats["exporters"][0]["clock_skew_seconds"] == pytest.approx(-step, abs=30)
    assert 0 < stats["uptime_seconds"] < 120
    exported(321)
    assert running.stats()["rules"][0]["late_flows"] == 1
    assert total(running.finish()) == 321
