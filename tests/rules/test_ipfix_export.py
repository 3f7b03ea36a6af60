"""What an independent reader, libfixbuf's ipfixDump, finds in IPFIX output (RFC 7015, section 7)."""

import pytest

from rules.flows import DESTINATION, END, OCTETS, PORT, PROTOCOL, SOURCE, START, flow, ipfix_dump, ipfix_file
from support import aggregate

FLOWS = [
    flow(0, 1, 100, **{SOURCE: "192.0.2.1", DESTINATION: "192.0.2.9", PORT: 80, PROTOCOL: 6}),
    flow(0, 1, 300, **{SOURCE: "192.0.2.2", DESTINATION: "192.0.2.9", PORT: 80, PROTOCOL: 6}),
    flow(0, 1, 7, **{SOURCE: "192.0.2.3", DESTINATION: "198.51.100.1", PORT: 53, PROTOCOL: 17}),
]


class Export:
    def __init__(self, folder, *rules, **config):
        aggregate(folder, {"rules": rules, **config}, ipfix_file(FLOWS), options=["-o", folder / "out.ipfix"])
        self.records = ipfix_dump(folder / "out.ipfix")

    def having(self, name):
        return [dict(fields) for _, fields in self.records if name in dict(fields)]

    def template_of(self, name):
        (template,) = {str(template) for template, fields in self.records if name in dict(fields)}
        return template


def test_rows_use_ianas_elements(tmp_path):
    values = [{"field": OCTETS, "as": "bytes"}, {"distinct": SOURCE}]
    export = Export(tmp_path, {"interval": "5m", "keys": [f"{SOURCE}/24"], "values": values})
    assert export.having(OCTETS) == [
        {
            START: "2013-09-01 09:00:00.000",
            END: "2013-09-01 09:05:00.000",
            SOURCE: "192.0.2.0",
            "sourceIPv4PrefixLength": "24",
            OCTETS: "407",
            "distinctCountOfSourceIPv4Address": "3",
        }
    ]


@pytest.mark.parametrize(
    ("method", "distribution"),
    list(enumerate(["start", "end", "mid", "uniform", "proportional", {"simulated": [1, 2]}, "direct"], 1)),
    ids=str,
)
def test_the_distribution_method(tmp_path, method, distribution):
    export = Export(tmp_path, {"interval": "5m", "distribution": distribution})
    want = {"templateId": export.template_of(OCTETS), "valueDistributionMethod": str(method)}
    assert export.having("valueDistributionMethod") == [want]


def test_the_flow_keys(tmp_path):
    export = Export(tmp_path, {"interval": "5m", "keys": [PROTOCOL, f"{SOURCE}/24"]})
    assert export.having("flowKeyIndicator") == [
        {"templateId": export.template_of(OCTETS), "flowKeyIndicator": str(0b11100)}
    ]


def test_each_rule_has_a_named_domain(tmp_path):
    export = Export(tmp_path, {"name": "first"}, {"name": "second", "domain": 70})
    assert export.having("observationDomainName") == [
        {"observationDomainId": "1", "observationDomainName": "first"},
        {"observationDomainId": "70", "observationDomainName": "second"},
    ]


def test_a_selection_and_what_the_chain_excluded_are_common_properties(tmp_path):
    web = {
        "name": "web",
        "match": {DESTINATION: "192.0.2.0/28", PORT: 80, PROTOCOL: ["tcp", "udp"]},
        "values": [OCTETS],
    }
    export = Export(tmp_path, web, {"after": "web", "values": ["deltaFlowCount"]})
    selection = {
        "commonPropertiesId": "1",
        "destinationIPv4Prefix": "192.0.2.0",
        "destinationIPv4PrefixLength": "28",
        PORT: "80",
        "selectionCriteria": f"{DESTINATION}: 192.0.2.0/28; {PORT}: 80; {PROTOCOL}: 6, 17",
    }
    assert export.having("selectionCriteria") == [selection] * 2, "one in each rule's domain"
    assert {"templateId": export.template_of(OCTETS), "commonPropertiesId": "1"} in export.having("templateId")
    assert export.having("excludedPropertiesId") == [
        {"templateId": export.template_of("deltaFlowCount"), "excludedPropertiesId": "1"}
    ]


@pytest.mark.parametrize(("config", "enterprise"), [({}, "32473"), ({"enterprise": 64000}, "64000")])
def test_our_own_elements_are_described_before_they_are_used(tmp_path, config, enterprise):
    key = {"field": PROTOCOL, "map": "names", "as": "transport"}
    rule = {"keys": [key], "values": [{"mean": OCTETS}, {"max": OCTETS, "as": "largestFlow"}]}
    export = Export(tmp_path, rule, maps={"names": {"entries": {"tcp": "reliable"}}}, **config)
    assert export.having("largestFlow") == [
        {"transport": "reliable", "meanOctetDeltaCount": "200", "largestFlow": "300"}
    ]
    types = export.having("informationElementName")
    assert {record["privateEnterpriseNumber"] for record in types} == {enterprise}
    assert {record["informationElementName"]: record["informationElementDataType"] for record in types} == {
        "transport": "13",
        "meanOctetDeltaCount": "10",
        "largestFlow": "4",
    }


@pytest.mark.parametrize(
    ("rule", "marked"),
    [
        ({"keys": ["hidden/24"]}, 1),
        ({"keys": ["net/16"]}, 1),
        ({"keys": [], "values": ["hidden", {"last": "net"}, {"distinct": "hidden"}]}, 2),
        ({"keys": [{"field": "hidden", "map": "all"}]}, 0),
    ],
)
def test_what_is_built_on_a_pseudonym_is_marked(tmp_path, rule, marked):
    fields = {"hidden": {"field": SOURCE, "anonymize": {"key": "5e" * 32}}, "net": "hidden/24"}
    export = Export(tmp_path, rule, fields=fields, maps={"all": {"entries": {"0.0.0.0/0": 1}}})
    assert len(export.having("anonymizationTechnique")) == marked


def test_pseudonyms_are_marked(tmp_path):
    export = Export(tmp_path, {"keys": [DESTINATION, {"field": SOURCE, "anonymize": {"key": "5e" * 32}}]})
    stable, structured_permutation = "3", "6"
    assert export.having("anonymizationTechnique") == [
        {
            "templateId": export.template_of(OCTETS),
            "informationElementId": "8",
            "anonymizationFlags": stable,
            "anonymizationTechnique": structured_permutation,
        }
    ]
    assert not any(row[SOURCE].startswith("192.0.2.") for row in export.having(SOURCE))
