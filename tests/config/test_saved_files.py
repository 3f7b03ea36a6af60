"""Configurations and maps as people save them give the clean file's rows, or a message that names the line."""

import json

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from support import Exporter, flowfold, parse_rows, write_config

FLOWS = Exporter().message(
    {"sourceIPv4Address": "192.0.2.1", "ingressInterface": 1, "interfaceName": "eth0", "octetDeltaCount": 1},
    {"sourceIPv6Address": "2001:db8::1", "ingressInterface": 2, "interfaceName": "eth1", "octetDeltaCount": 2},
    export_time="2013-09-01T09:04:00Z",
)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def aggregate(folder, config, code=0):
    (folder / "flows.ipfix").write_bytes(FLOWS)
    return flowfold("aggregate", "-c", config, folder / "flows.ipfix", code=code)


CLEAN = """# Zürich
rules:
  - name: zürich
    interval: 5m
    expected_keys: 1000
    keys: [ingressInterface]
    match: { ingressInterface: [1] }
    values: [octetDeltaCount]
"""
ROW = {
    "rule": "zürich",
    "flowStartMilliseconds": "2013-09-01T09:00:00.000Z",
    "flowEndMilliseconds": "2013-09-01T09:05:00.000Z",
    "ingressInterface": 1,
    "octetDeltaCount": 1,
}
SPELLINGS = [
    *(("\n", ending) for ending in ("\r\n", "\r", "  \n", "\n\n")),
    *(("5m", interval) for interval in ("300s", "5 min", "'5 Minutes'", "{ every: 5m }")),
    ("  ", "\u00a0\u00a0"),
    ("rules", "---\nRULES"),
    ("expected_keys: 1000", "Expected-Keys: '1_000'"),
    ("ingressInterface", "INGRESSINTERFACE"),
    ("[ingressInterface]", "ingressInterface"),
    ("{ ingressInterface: [1] }", "[ingressInterface: '1']"),
    ("  - name", "    name"),
    ("interval: 5m", "<<: { interval: 5m }"),
]


@pytest.mark.parametrize(
    "saved",
    [CLEAN.encode(encoding) for encoding in ENCODINGS] + [CLEAN.replace(*change).encode() for change in SPELLINGS],
    ids=ENCODINGS + [ascii(new) for _, new in SPELLINGS],
)
def test_configuration(tmp_path, saved):
    (tmp_path / "saved.yaml").write_bytes(saved)
    assert parse_rows(aggregate(tmp_path, tmp_path / "saved.yaml").stdout) == [ROW]


def look_up(folder, saved, source="sourceIPAddress", name="found", code=0, **settings):
    (folder / "map.csv").write_bytes(saved.encode() if isinstance(saved, str) else saved)
    rule = {"keys": [{"field": source, "map": "site", "as": name}]}
    done = aggregate(
        folder, write_config(folder, {"maps": {"site": {"file": "map.csv", **settings}}, "rules": [rule]}), code
    )
    rows = sorted(parse_rows(done.stdout), key=lambda row: row["octetDeltaCount"])
    return done.stderr if code else [row[name] for row in rows]


@pytest.mark.parametrize(
    "saved",
    [
        "192.0.2.0/24,64496\n2001:db8::/32,64497",
        "prefix,asn\r\n192.0.2.0/24,64496\r\n2001:DB8::/32,64497\r\n\x1a",
        "Our networks, as of May\n\nPrefix;AS\n192.0.2.0/24;AS64496\n;\n2001:db8::/32;as 64497\n;\n",
        "2024 networks,\n,\n192.0.2.0/24,64496.0,\n2001:db8::/32,64497.0,\n",
        "sep=;\n192.0.2.0/24;64496\n2001:db8::/32;64497\n",
        "# from the router\n192.0.2.1/255.255.255.0\t64496\n\n# six\n2001:db8::/32\t64497\n",
        "192.0.2.0/24    64496\n2001:db8::/32   64497\n",
        "192.0.2.0-192.0.2.9 | 64496\n2001:db8::1 | 64497\n",
        '"prefix", "asn"\n"192.0.2.0/24", "64496"\n"2001:db8::/32", ="64497"\n',
        "asn,prefix\n64496,192.0.2.0/24\n64497,2001:db8::/32\n",
        ",prefix,asn\n0,192.0.2.0/24,64496\n1,2001:db8::/32,64497\n",
        "prefix,note,Site\n192.0.2.0/24,,64496\n2001:db8::/32,new,64497\n",
        "prefix,asn\n192.0.2.0/24,64496\n\ufeffprefix,asn\n2001:db8::/32,64497\n192.0.2.0/24,AS64496\n",
    ],
    ids=ascii,
)
def test_prefix_map(tmp_path, saved):
    assert look_up(tmp_path, saved) == look_up(tmp_path, saved, name="bgpSourceAsNumber") == [64496, 64497]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_map_encodings(tmp_path, encoding):
    saved = 'Port;Kunde\n1;Müller, Söhne\n2;"a;b"\n'.encode(encoding)
    assert look_up(tmp_path, saved, "ingressInterface") == ["Müller, Söhne", "a;b"]


@pytest.mark.parametrize(("name", "encoding"), [("Городская сеть", "cp1251"), ("東京のネットワーク", "cp932")])
def test_other_scripts_are_recognised(tmp_path, name, encoding):
    assert look_up(tmp_path, f"1,{name}\n".encode(encoding), "ingressInterface") == [name]


def test_a_stray_octet_does_not_garble_the_rest(tmp_path):
    assert "line 2 is not valid UTF-8" in look_up(
        tmp_path, "1,Müßig\n2,".encode() + b"\xff", "ingressInterface", code=2
    )


@pytest.mark.parametrize("key", ["", "n/a", "#DIV/0!", "about 1", "１"])
def test_a_bad_first_entry_does_not_pass_for_the_header(tmp_path, key):
    assert "map.csv:2: " in look_up(tmp_path, f"port,customer\n{key},a\n2,b\n", "ingressInterface", code=2)


@pytest.mark.parametrize(
    "saved", ["customer,port\na,1\nb,2\n", "Ports, by customer\nport,customer,note\n1,a,new\n2,b,\n"]
)
def test_the_columns_of_numbered_keys_are_found(tmp_path, saved):
    assert look_up(tmp_path, saved, "ingressInterface") == ["a", "b"]


def test_another_code_page_is_named(tmp_path):
    assert look_up(tmp_path, "1,Омск\n".encode("cp1251"), "ingressInterface", encoding="windows-1251") == ["Омск"]


@pytest.mark.parametrize("header", ["", "port,number\n", "Ports\ninterfaceName,site\n"])
def test_text_keys_with_or_without_a_header(tmp_path, header):
    assert look_up(tmp_path, f"{header}eth0,7\neth1,8\n", "interfaceName") == [7, 8]


def test_columns_are_chosen_by_heading_or_number(tmp_path):
    saved = "id,Port,Name\n9,1,007\n8,2,12\n"
    assert look_up(tmp_path, saved, "ingressInterface", key_column="port", value_column=3) == ["007", "12"]
    assert look_up(tmp_path, saved, "ingressInterface", key_column=2, value_column="id", type="text") == ["9", "8"]


@pytest.mark.parametrize(
    "saved",
    [
        "192.0.2.0\t192.0.2.255\t64496\tCH\tA, Inc.\n2001:db8::\t2001:db8::ffff\t64497\tUS\tB\n",
        "192.0.2.0\t24\t64496\n2001:db8::\t32\t64497\n",
        "network,length,asn\n192.0.2.0,/24,64496\n2001:db8::,/32,64497\n",
    ],
    ids=["ends", "lengths", "slashes"],
)
def test_keys_in_two_columns_are_read_when_asked_for_and_else_warned_of(tmp_path, saved):
    assert look_up(tmp_path, saved, extent_column=2, value_column=3) == [64496, 64497]
    assert "extent_column" not in flowfold("check", "-c", tmp_path / "flowfold.yaml").stderr
    assert look_up(tmp_path, saved, value_column=3) == []
    assert "set `extent_column: 2`" in flowfold("check", "-c", tmp_path / "flowfold.yaml").stderr


def test_a_range_of_numbers_in_two_columns(tmp_path):
    saved = "from,to,role\n0,1,uplink\n2,,peer\n"
    assert look_up(tmp_path, saved, "ingressInterface", extent_column="to") == ["uplink", "peer"]
    assert "addresses or numbers" in look_up(tmp_path, saved, "interfaceName", code=2, extent_column="to")


@pytest.mark.parametrize(
    ("saved", "line", "cause"),
    [
        ("192.0.2.O/24,1\n2001:db8::/32,2\n", 1, "not an IP address"),
        ("prefix,asn\n\n\n192.0.2.0/24,1\n\nTotal,1\n", 6, "`Total` is not an IP address"),
        ("192.0.2.0/24,1\n10.0.0.0/8,3\n192.0.2.7/24,2\n", 3, "that of line 1"),
        ("192.0.2.0/24,1\n10.0.0.0/8,\n", 2, "has no value"),
        ("192.0.2.0/24,1\n10.0.0.0/8,64,496\n", 2, "3 cells, not 2"),
        ("192.0.2.0/24;1\n10.0.0.0/8;64.000\n", 2, "not a whole number"),
        ("192.0.2.0/24,4294967296\n", 1, "more than 4294967295"),
        ("192.0.2.0\t24\t64496\n", 1, "set `value_column`"),
        ('192.0.2.0/24,"1\n10.0.0.0/8,2\n', 1, "quote is not closed"),
        ("prefix,asn\n", 1, "found no row"),
    ],
    ids=ascii,
)
def test_what_is_ambiguous_is_refused_with_its_line(tmp_path, saved, line, cause):
    message = look_up(tmp_path, saved, name="bgpSourceAsNumber", code=2)
    assert f"map.csv:{line}: " in message
    assert cause in message


def test_a_workbook_is_refused(tmp_path):
    assert "not a text file" in look_up(tmp_path, b"PK\x03\x04\x14\0\0\0\x08\0\xff\xfe" + bytes(range(1, 200)), code=2)


def test_a_damaged_maxmind_database_and_a_wrong_field_are_named(tmp_path):
    writer = MMDBWriter()
    writer.insert_network(IPSet(["192.0.2.0/24"]), {"country": {"iso_code": "CH"}})
    writer.to_db_file(str(tmp_path / "whole.mmdb"))
    whole = (tmp_path / "whole.mmdb").read_bytes()
    assert look_up(tmp_path, whole) == ["CH"]
    assert "did you mean `country.iso_code`" in look_up(tmp_path, whole, code=2, field="country.iso")
    assert "damaged MaxMind database" in look_up(tmp_path, whole[:-20], code=2)
    assert "damaged MaxMind database" in look_up(tmp_path, b"\xff" * 100 + whole[100:], code=2)


def test_a_slip_among_numbers_does_not_turn_them_into_text(tmp_path):
    saved = "1;64496\n2;64497\n3;64,498\n"
    assert "map.csv:3: `64,498` is not a whole number" in look_up(tmp_path, saved, "ingressInterface", code=2)
    assert look_up(tmp_path, saved, "ingressInterface", type="text") == ["64496", "64497"]


def test_json_with_tabs_and_escapes(tmp_path):
    name = "z\u00fc\u00df \U0001f30d \\ud83c\\udf0d"
    (tmp_path / "saved.json").write_text(json.dumps({"rules": [{"name": name}]}, indent="\t"))
    assert parse_rows(aggregate(tmp_path, tmp_path / "saved.json").stdout)[0]["rule"] == name
