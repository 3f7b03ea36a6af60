"""Each format, read back by a program that is not flowfold."""

import csv
import gzip
import io

import duckdb
import pytest

from support import Exporter, aggregate, flowfold, need_program, parse_rows, run, total, write_config
from transport.rig import HOSTS, UNMERGEABLE, flows, messages, names, sums

FLOWS = flows(2000)
RULES = {"rules": [HOSTS, UNMERGEABLE]}


@pytest.fixture
def write(tmp_path):
    def to(name, config=RULES, some=FLOWS):
        (source := tmp_path / "in.ipfix").write_bytes(b"".join(messages(some)))
        (tmp_path / "out").mkdir(exist_ok=True)
        flowfold("aggregate", "-c", write_config(tmp_path, config), source, "-o", tmp_path / "out" / name)
        return tmp_path / "out" / name

    return to


def test_csv_has_one_header_and_the_rows_of_json(write):
    rows = csv.DictReader(io.StringIO(write("rows.csv").read_text()))
    from_csv = [{name: cell for name, cell in row.items() if cell} for row in rows]
    from_json = [
        {name: str(value) for name, value in row.items()} for row in parse_rows(write("rows.json").read_text())
    ]
    assert sorted(sorted(row.items()) for row in from_csv) == sorted(sorted(row.items()) for row in from_json)
    assert sums(from_csv) == sums(FLOWS)


@pytest.mark.parametrize("some", [FLOWS, []], ids=["rows", "no rows"])
def test_the_extension_chooses_the_compression(write, some):
    assert sums(parse_rows(gzip.decompress(write("rows.json.gz", some=some).read_bytes()).decode())) == sums(some)
    assert sums(parse_rows(run(need_program("zstd"), "-dc", write("rows.json.zst", some=some)).stdout)) == sums(some)


def test_a_table_lines_up(write):
    header, *lines = write("rows.txt", {"rules": [HOSTS]}).read_text().splitlines()
    assert header.split()[-1] == "octetDeltaCount"
    assert {len(line) for line in lines} == {len(header)}
    assert sum(int(line.split()[-1]) for line in lines) == total(FLOWS)


def test_parquet_has_real_types_and_a_file_for_each_rule(write):
    folder = write("rows.parquet").parent
    assert names(folder) == ["rows.hosts.parquet", "rows.services.parquet"]
    hosts, services = (duckdb.connect().read_parquet(str(folder / name)) for name in names(folder))
    types = dict(zip(services.columns, map(str, services.types), strict=True))
    assert types["flowStartMilliseconds"] == "TIMESTAMP WITH TIME ZONE"
    assert [types[name] for name in ("destinationTransportPort", "octetDeltaCount", "meanOctets")] == [
        *("USMALLINT", "UBIGINT", "DOUBLE")
    ]
    assert services.aggregate("min(epoch(flowStartMilliseconds)), sum(deltaFlowCount)").fetchall() == [
        (1378026000, 2000)
    ]
    columns = ["sourceIPv4Address", "sourceIPv6Address", "octetDeltaCount"]
    assert sums([dict(zip(columns, row, strict=True)) for row in hosts.select(*columns).fetchall()]) == sums(FLOWS)
    assert duckdb.sql(f"select distinct compression from parquet_metadata('{folder}/*')").fetchall() == [("ZSTD",)]


def test_dump_to_parquet_has_every_column_and_the_largest_counter(tmp_path):
    message = Exporter().message({"octetDeltaCount": 2**64 - 1}, {"interfaceName": "é", "ipTTL": 255})
    flowfold("dump", "-", "-o", path := tmp_path / "dump.parquet", input=message, text=False)
    found = duckdb.sql(f"select octetDeltaCount, interfaceName, ipTTL from '{path}'").fetchall()
    assert found == [(2**64 - 1, None, None), (None, "é", 255)]


def test_libfixbuf_reads_an_ipfix_file_and_so_does_a_second_pass(write, tmp_path):
    path = write("rows.ipfix", {"rules": [HOSTS]})
    dumped = run(need_program("ipfixDump"), "--in", path)
    assert not dumped.stderr
    assert sum(int(line.split()[-1]) for line in dumped.stdout.splitlines() if "octetDeltaCount :" in line) == total(
        FLOWS
    )
    assert sums(aggregate(tmp_path, {"rules": [HOSTS]}, path)[0]) == sums(FLOWS)


def test_a_full_disk_fails_the_command(tmp_path):
    (source := tmp_path / "in.ipfix").write_bytes(b"".join(messages(FLOWS)))
    assert "No space left" in flowfold("dump", source, "--format", "json", "-o", "/dev/full", code=1).stderr


def test_a_placeholder_gives_each_rule_its_own_columns(write):
    folder = write("{rule}.csv").parent
    assert names(folder) == ["hosts.csv", "services.csv"]
    rows = list(csv.DictReader(io.StringIO((folder / "hosts.csv").read_text())))
    assert sums(rows) == sums(FLOWS) and "meanOctets" not in rows[0]


def test_parquet_without_rows_is_still_a_table(tmp_path, write):
    flowfold("dump", "-", "-o", dumped := tmp_path / "dump.parquet", input="")
    for path in (dumped, write("rows.parquet", {"rules": [HOSTS]}, some=[])):
        assert duckdb.sql(f"select count(*) from '{path}'").fetchall() == [(0,)]
