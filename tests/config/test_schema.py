"""The JSON Schema, the manual and the program agree."""

import json
import re

import jsonschema
import pytest
import yaml

from support import ROOT, flowfold, write_config

PAGES = [ROOT / "docs/configuration.md", ROOT / "docs/rules.md"]
EXAMPLES = [text for page in PAGES for text in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL)]
RECIPES = [path.read_text() for path in sorted((ROOT / "docs/recipes").glob("*.yaml"))]


@pytest.fixture(scope="module")
def schema():
    schema = json.loads(flowfold("schema").stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def whole(text, schema):
    """The manual shows some examples as a rule's settings alone."""
    settings = json.loads(json.dumps(yaml.safe_load(text)))
    return settings if set(settings) <= set(schema.schema["properties"]) else {"rules": [settings]}


@pytest.mark.parametrize("text", EXAMPLES + RECIPES, ids=lambda text: text[:30])
def test_the_schema_accepts_the_examples(schema, text):
    schema.validate(whole(text, schema))


@pytest.mark.parametrize("text", EXAMPLES, ids=lambda text: text[:30])
def test_the_program_accepts_the_examples(tmp_path, schema, text):
    files = {"asn.csv": "192.0.2.0/24,64496\n", "countries.mmdb": "", "pseudonyms.key": "5e" * 32}
    files["ports.csv"] = "router,ifindex,role\n192.0.2.1,7,transit\n"
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    config = write_config(tmp_path, {"rules": [{}]} | whole(text, schema))
    assert "rules:" in flowfold("check", "-c", config).stdout


@pytest.mark.parametrize(
    "text",
    [
        "rulez: []",
        "rules: [{keys: [{field: vlanId, maks: 1}]}]",
        "rules: [{distribution: evenly}]",
        "rules: [{lateness: soon}]",
        "inputs: [{udp: {}}]",
    ],
)
def test_the_schema_refuses_mistakes(schema, text):
    assert not schema.is_valid(yaml.safe_load(text))


def test_the_manual_names_every_setting(schema):
    manual = "".join(
        page.read_text() for page in [*PAGES, ROOT / "docs/inputs-outputs.md", ROOT / "docs/collectors.md"]
    )
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))))
    groups = [schema.schema, *schema.schema["definitions"].values()]
    assert {setting for group in groups for setting in group.get("properties", ())} - words == set()
