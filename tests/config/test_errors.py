"""A bad configuration exits with 2, and says where, why, and what was probably meant."""

import pytest

from support import flowfold, write_config

# The line that the message must name is marked with `#!`.
SECTIONS = [
    ("state_dir: x\nrulez: [] #!", "did you mean `rules`"),
    ("workers:\n  batch: 1\n  memroy: 1GiB #!", "did you mean `memory`"),
    ("workers:\n  memory: lots #!", "`lots` is not a size"),
    ("workers:\n  batch: 0 #!", "0 is not from 1"),
    ("workers:\n  cpus:\n  - 1\n  - two #!", "`two` is not a CPU number"),
    ("normalize:\n  sampling: scaled #!", "did you mean `scale`"),
    ("limits:\n  text_length: 300 #!", "300 is not from 7 to 255"),
    ("exporters:\n  allow:\n  - 192.0.2.0/24\n  - 192.0.2.0/33 #!", "not an IP address or prefix"),
    ("exporters:\n  allow: [] #!", "nobody could send"),
    ("exporters:\n  devices:\n    192.0.2.1:\n      sampling_rate: 0 #!", "0 is not from 1"),
    ("inputs:\n- udp: {listen: '127.0.0.1:1'}\n- upd: {} #!", "did you mean `udp`"),
    ("inputs:\n- udp: #!\n  listen: x", "indent its settings"),
    ("inputs:\n- xdp:\n    interface: eth0\n    frames: 3 #!", "power of two"),
    ("rules: [{name: web}]\noutputs:\n- file:\n    path: a.json\n    rules: [wbe] #!", "did you mean `web`"),
    ("outputs:\n- file: {path: a.json}\n- file: {path: a.json} #!", "another output"),
    ("status:\n  listen: 9464 #!", "not an address and port"),
    ("enterprise: 0 #!", "meaning of its own"),
    ("elements:\n  zone:\n    id: 9/1\n    type: strnig #!", "did you mean `string`"),
    ("elements:\n  zone:\n    type: string\n    id: 0/1 #!", "already `octetDeltaCount`"),
    ("rules:\n- values: {max: vlanId, as: v697}\n- values: {max: vlanId, as: v1010} #!", "`v1010` and `v697`"),
    ("maps:\n  asn:\n    file: nowhere.csv #!", "nowhere.csv"),
    ("maps:\n  m:\n    entries:\n      1: a\n      x: b #!\nrules: {keys: {field: vlanId, map: m}}", "`x` is not"),
    ("rules:\n- name: a\n- name: A #!", "another rule is named"),
    ("rules:\n- name: a\n- name: b\n  domain: 1 #!", "already has domain 1"),
    ("rules:\n- name: web\n- after: wbe #!", "did you mean `web`"),
    ("rules:\n- name: a\n  after: b #!\n- name: b\n  after: a", "cycle: a after b after a"),
    ("rules:\n- name: a\n  after: a #!", "cycle: a after a"),
    ("rules:\n- name: a\n\tkeys: [] #!", "not tabs"),
    ("rules:\n- keys: [a, b}  #!", "not valid YAML"),
    ("state_dir: a #!\nSTATE_DIR: b", "given twice"),
]
RULES = [
    ("intervall: 5m", "did you mean `interval`"),
    ("interval: 300", "not a duration with a unit"),
    ("interval: 0s", "0s is not from 1ms"),
    ("interval: 1500us", "whole number of milliseconds"),
    ("interval: {calendar: day, timezone: Europe/Zurik}", "did you mean `Europe/Zurich`"),
    ("interval: {calendar: day, compose: 1s}", "exactly one of"),
    ("interval: {schedule: {'25:00': 5m}}", "not a time of day"),
    ("distribution: proportionate", "did you mean `proportional`"),
    ("distribution: uniform", "needs intervals with boundaries"),
    ("keys: [sourceIPv4Adress]", "did you mean `sourceIPv4Address`"),
    ("keys: [src_port]", "did you mean `sourceTransportPort`"),
    ("keys: [{field: sourceIPv4Address, maks: 24}]", "did you mean `mask`"),
    ("keys: [sourceIPv4Address/33]", "33 is not from 0 to 32"),
    ("keys: [sourceIPAddress/24]", "a length for each IP version"),
    ("keys: [{field: vlanId, mask: 8}]", "not an address"),
    ("keys: [{field: userName, bucket: 8}]", "needs an unsigned number"),
    ("keys: [{field: vlanId, ranges: [1-5, 5-9]}]", "5 is in two ranges"),
    ("keys: [{field: vlanId, map: vlans}]", "unknown map `vlans`"),
    ("keys: [{field: protocolIdentifier, default: 256}]", "more than 255"),
    ("keys: [{field: sourceIPv4Address, default: '::'}]", "not of the IP version"),
    ("keys: [{field: ingressInterface, as: vlanId}]", "cannot hold unsigned32"),
    ("keys: [{field: sourceIPAddress, anonymize: {key: abcd}}]", "64 hexadecimal digits"),
    ("keys: [basicList]", "is a list"),
    ("keys: [sourceIPAddress, sourceIPv4Address]", "already have `sourceIPv4Address`"),
    ("keys: [sourceIPv4Address/8, sourceIPv4PrefixLength]", "already have `sourceIPv4PrefixLength`"),
    ("keys: [{field: vlanId, as: Rule}]", "already have `Rule`"),
    ("values: [octetDeltaCount, octetDeltaCount]", "already have `octetDeltaCount`"),
    ("values: [{max: vlanId, as: v697}, {min: vlanId, as: v1010}]", "would both be element 32473/"),
    ("values: [{maximum: vlanId}]", "did you mean `max`"),
    ("values: [{mean: userName}]", "needs a number"),
    ("values: [{min: vlanId, max: vlanId}]", "exactly one of"),
    ("values: [{max: vlanId, approximate: true}]", "distinct counts only"),
    ("values: [sourceIPAddress]", "IPv4 or the IPv6 element"),
    ("values: [" + ", ".join(f"9/{n}" for n in range(61)) + "]", "the most is 60"),
    ("match: {protocolIdentifier: tpc}", "did you mean `tcp`"),
    ("match: {vlanId: 9-1}", "ends before it starts"),
    ("match: {sourceTransportPort: 1-70000}", "more than 65535"),
    ("match: {sourceIPv4Address: '2001:db8::/32'}", "other IP version"),
    ("match: {tcpControlBits: {mask: 2, value: 3}}", "outside the mask"),
    ("match: {vlanId: []}", "matches nothing"),
    ("match: {vlanId: }", "needs a pattern"),
    ("match: {vlanId: !5 }", "{ not: ... }"),
    ("top: 5", "needs keys"),
]
CASES = SECTIONS + [(f"rules:\n- name: a\n- name: b\n  {line} #!\n  flush: 1m", cause) for line, cause in RULES]


@pytest.mark.parametrize(("text", "cause"), CASES, ids=[cause for _, cause in CASES])
def test_the_message_has_file_line_and_cause(tmp_path, text, cause):
    line = next(number for number, line in enumerate(text.splitlines(), 2) if line.endswith("#!"))
    path = write_config(tmp_path, f"# A comment\n{text}\n")
    done = flowfold("check", "-c", path, code=2)
    assert f"{path}:{line}: " in done.stderr
    assert cause in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "there is no rule"),
        (["--key", "vlanId,sourceIPAdress"], "--key sourceIPAdress: unknown element"),
        (["--value", "bytes"], "did you mean `octetDeltaCount`"),
        (["--value", "{max: "], "--value {max:"),
        (["--interval", "soon"], "--interval: `soon` is not a duration"),
        (["-c", "absent.yaml"], "absent.yaml: cannot be read"),
    ],
)
def test_bad_flags_are_named(flags, cause):
    assert cause in flowfold("aggregate", *flags, "-", input="", code=2).stderr


def test_run_needs_inputs_rules_and_outputs(tmp_path):
    whole = {"inputs": [{"udp": {"listen": "127.0.0.1:4739"}}], "rules": [{}], "outputs": [{"file": {"path": "a"}}]}
    for section in whole:
        assert (
            f"needs `{section}`" in flowfold("run", "-c", write_config(tmp_path, whole | {section: []}), code=2).stderr
        )


def test_secrets_are_never_shown(tmp_path):
    for key, code in (("5e" * 32, 0), ("5e" * 31, 2)):
        rule = {"keys": [{"field": "sourceIPAddress", "anonymize": {"key": key}}]}
        done = flowfold("check", "-c", write_config(tmp_path, {"rules": [rule]}), code=code)
        assert "5e5e" not in done.stdout + done.stderr


def test_control_codes_in_the_file_do_not_reach_the_terminal(tmp_path):
    done = flowfold("check", "-c", write_config(tmp_path, {"rules": [{"keys": ["\x1b[2J"]}]}), code=2)
    assert "\x1b[2J" not in done.stderr and "[2J" in done.stderr


def test_check_warns_of_what_would_keep_run_from_starting(tmp_path):
    kafka = {"brokers": ["127.0.0.1:1"], "topic": "t"}
    config = {
        "inputs": [{"tcp": {"listen": "127.0.0.1:4740", "tls": {"cert": "gone.pem", "key": "gone.key"}}}],
        "rules": [{}],
        "outputs": [{"kafka": kafka}, {"kafka": kafka | {"topic": "u", "properties": {"nope.x": 1}}}],
    }
    first, second = flowfold("check", "-c", write_config(tmp_path, config)).stderr.splitlines()
    assert "inputs[0]" in first and "gone.pem" in first
    assert "outputs[1]" in second and "nope.x" in second


@pytest.mark.parametrize(
    ("interval", "lateness", "warns"), [("1m", "20s", True), ("1m", "21s", False), ("none", "20s", False)]
)
def test_check_warns_of_a_wait_that_uses_up_the_lateness(tmp_path, interval, lateness, warns):
    config = {"correlate": {"wait": "20s"}, "rules": [{"name": "hosts", "interval": interval, "lateness": lateness}]}
    said = flowfold("check", "-c", write_config(tmp_path, config)).stderr
    assert ("uses up the `lateness` of the rule hosts" in said) == warns
