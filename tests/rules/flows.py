"""Flows to feed in, and ways to compare the rows that come out."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest

from support import Exporter, millis, need_program, run

NINE = millis("2013-09-01T09:00:00Z")
START, END = "flowStartMilliseconds", "flowEndMilliseconds"
OCTETS, PACKETS, FLOWS = "octetDeltaCount", "packetDeltaCount", "deltaFlowCount"
SOURCE, DESTINATION = "sourceIPv4Address", "destinationIPv4Address"
PORT, PROTOCOL = "destinationTransportPort", "protocolIdentifier"


def flow(start=0, end=None, octets=1, **fields):
    """Times are seconds after nine o'clock, or text."""
    times = (start, start if end is None else end)
    first, last = (millis(time) if isinstance(time, str) else NINE + round(time * 1000) for time in times)
    return {START: first, END: last, OCTETS: octets, **fields}


def ipfix_file(flows, domain=1):
    return b"".join(Exporter(domain).messages(flows, each=200, export_time=NINE // 1000))


def timestamp(unix_millis):
    moment = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=unix_millis)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def columns(rows, *names):
    """The rows as sorted tuples of these columns, with `None` for an absent one."""
    tuples = [tuple(row.get(name) for name in names) for row in rows]
    return sorted(tuples, key=lambda cells: [(cell is not None, cell) for cell in cells])


def series(rows, *names):
    """The same, each led by its interval's start in seconds after nine o'clock."""
    return [((millis(start) - NINE) / 1000, *rest) for start, *rest in columns(rows, START, *(names or [OCTETS]))]


def assert_same_rows(got, want, context=""):
    """In any order, and with floating-point values equal but for rounding."""

    def ordered(rows):
        rows = [{name: value for name, value in row.items() if value is not None} for row in rows]
        floats = {name for row in (*got, *want) for name, value in row.items() if isinstance(value, float)}
        return sorted(rows, key=lambda row: json.dumps({n: row[n] for n in sorted(row) if n not in floats}))

    for row, wanted in zip(ordered(got), ordered(want), strict=False):
        close = {
            name: pytest.approx(v, rel=1e-9, abs=1e-6) if isinstance(v, float) else v for name, v in wanted.items()
        }
        assert row == close, f"got  {row}\nwant {wanted}\n{context}"
    assert len(got) == len(want), f"{len(got)} rows, not {len(want)}\n{context}"


def ipfix_dump(path):
    """The records of an IPFIX file as libfixbuf reads them: lists of (name, text), and their template ids."""
    text = run(need_program("ipfixDump"), "--rfc5610", "--data", "--in", path).stdout
    records = []
    for block in text.split("--- data record")[1:]:
        fields = re.findall(r"^\s*\([\d/]+\)\s+(?:\(S\)\s+)?(\S+) : (.*)$", block, re.MULTILINE)
        values = [(name, re.sub(r"^\(?len: \d+\)? ?", "", value.strip())) for name, value in fields]
        records.append((int(re.search(r"tid:\s+(\d+)", block)[1]), values))
    return records
