"""Vendors' elements, and text that an exporter chose."""

import csv
import io
import unicodedata

import pytest

from exporters.folding import OCTETS, capture, fold, record, rule
from support import VARIABLE, Template, aggregate, flowfold, ipfix, netflow9, parse_rows, write_config

STRING, IPV4_ADDRESS = 13, 18
NAMES = ['=HYPERLINK("x")', "+1", "-1+1", "@sum", "\t=1", 'a,"b"\r\nc', "\x1b[2J\x9b0m\a", "\\u0041", "Zürich 東京"]


def described(element: int, data_type: int, name: str) -> bytes:
    """An RFC 5610 record for an element of the documentation enterprise."""
    scope = {"privateEnterpriseNumber": 32473, "informationElementId": element}
    return ipfix(
        *record(scope | {"informationElementDataType": data_type, "informationElementName": name}, 300, scope=2)
    )


def test_elements_named_and_typed_in_the_configuration(tmp_path):
    elements = {
        "peer": {"id": "32473/5", "type": "ipv4Address"},
        "retries": {"id": "32473/6", "type": "unsigned32", "semantics": "deltaCounter"},
    }
    message = ipfix(*record({("32473/5", 4): bytes([10, 0, 0, 9]), ("32473/6", 2): 21}))
    config = {"elements": elements, "rules": [rule(["peer"], ["retries"]) | {"name": "r"}]}
    assert aggregate(tmp_path, config, message * 2)[0] == [{"rule": "r", "peer": "10.0.0.9", "retries": 42}]


def test_a_v9_type_above_32767_can_be_named(tmp_path):
    message = netflow9(*record({("0/40005", 1): 2, OCTETS: 7}))
    elements = {"firewallVerdict": {"id": "0/40005", "type": "unsigned8"}}
    assert fold(tmp_path, message, keys=["firewallVerdict"], elements=elements)[0] == [(2, 7)]


def test_types_learnt_from_the_exporter(tmp_path):
    data = ipfix(*record({("32473/5", 4): bytes([10, 0, 0, 9]), OCTETS: 7}))
    (tmp_path / "in").write_bytes(described(5, IPV4_ADDRESS, "peer") + data)
    assert parse_rows(flowfold("dump", tmp_path / "in").stdout)[-1]["peer"] == "10.0.0.9"


def test_a_learnt_name_cannot_pass_for_an_iana_element(tmp_path):
    data = ipfix(*record({("32473/5", VARIABLE): b"forged", OCTETS: 7}))
    (tmp_path / "in").write_bytes(described(5, STRING, OCTETS) + data)
    row = parse_rows(flowfold("dump", tmp_path / "in").stdout)[-1]
    assert (row[OCTETS], row["32473/5"]) == (7, "forged")


def by_name(folder, output_format: str) -> str:
    named = Template(256, "interfaceName", OCTETS)
    (folder / "in").write_bytes(capture(ipfix(named, named.data(*((name, 1) for name in NAMES), (b"\xff\xfe", 1)))))
    config = write_config(folder, {"rules": [rule(["interfaceName"])]})
    return flowfold("aggregate", "-c", config, "--format", output_format, folder / "in", text=False).stdout.decode()


def controls(text: str) -> set[str]:
    return {character for character in text if unicodedata.category(character) == "Cc"} - {"\n"}


def test_json_keeps_text_as_it_is(tmp_path):
    assert {row["interfaceName"] for row in parse_rows(by_name(tmp_path, "json"))} == {*NAMES, "\ufffd\ufffd"}


def test_csv_has_no_formula_cells(tmp_path):
    cells = [row["interfaceName"] for row in csv.DictReader(io.StringIO(by_name(tmp_path, "csv"), newline=""))]
    assert len(cells) == len(NAMES) + 1
    assert {'\'=HYPERLINK("x")', "Zürich 東京"} <= set(cells)
    assert not [cell for cell in cells if cell[0] in "=+-@\t\r"]


def test_a_table_has_no_control_characters(tmp_path):
    text = by_name(tmp_path, "table")
    assert "Zürich 東京" in text and not controls(text)


@pytest.mark.parametrize("output_format", ["table", "csv", "json"])
def test_a_learnt_name_stays_text(tmp_path, output_format):
    data = ipfix(*record({("32473/5", VARIABLE): b"value"}))
    (tmp_path / "in").write_bytes(described(5, STRING, '=evil\x1b[2J"') + data)
    done = flowfold("dump", "--format", output_format, tmp_path / "in")
    assert "value" in done.stdout and not controls(done.stderr)
    if output_format == "csv":
        assert not [cell for line in csv.reader(io.StringIO(done.stdout)) for cell in line if cell.startswith("=")]
    else:
        assert not controls(done.stdout)
