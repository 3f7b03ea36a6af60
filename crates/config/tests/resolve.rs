//! What rules resolve to. The engine's results and the messages of errors are tested end to end.

use std::path::Path;

use flowfold_config::Condition;
use flowfold_config::{Config, Function, KeyOutput, Pattern, Rule, Step};
use flowfold_wire::Field;

fn config(text: &str) -> Config {
    Config::parse(text, Path::new("/etc/flowfold")).unwrap_or_else(|error| panic!("{error}"))
}

fn rule(settings: &str) -> Rule {
    config(&format!("rules: {{ {settings} }}")).engine.rules.remove(0)
}

fn shown(field: &Field) -> String {
    let element = if field.element.enterprise == 32473 { "own".to_owned() } else { field.element.to_string() };
    format!("{} {element} {}", field.name, field.data_type.name())
}

#[test]
fn values_get_their_function_and_their_element() {
    for (written, function, output) in [
        ("OCTETDELTACOUNT", "Counter", "octetDeltaCount 0/1 unsigned64"),
        ("{ sum: octetDeltaCount, as: bytes }", "Counter", "bytes 0/1 unsigned64"),
        ("newConnectionDeltaCount", "Counter", "newConnectionDeltaCount 0/278 unsigned64"),
        ("octetDeltaSumOfSquares", "Counter", "octetDeltaSumOfSquares 0/198 unsigned64"),
        ("reverseOctetDeltaCount", "Counter", "reverseOctetDeltaCount 29305/1 unsigned64"),
        ("pathDelayMaxDeltaMicroseconds", "Max", "pathDelayMaxDeltaMicroseconds 0/532 unsigned32"),
        ("octetTotalCount", "TotalCounter", "octetTotalCount 0/85 unsigned64"),
        ("tcpControlBits", "Union", "tcpControlBits 0/6 unsigned16"),
        ("reverseMinimumTTL", "Min", "reverseMinimumTTL 29305/52 unsigned8"),
        ("{ min: ipTTL }", "Min", "minimumTTL 0/52 unsigned8"),
        ("{ max: flowEndMilliseconds }", "Max", "maxFlowEndMilliseconds 0/269 dateTimeMilliseconds"),
        ("{ max: octetDeltaCount }", "Max", "maxOctetDeltaCount own unsigned64"),
        ("{ mean: duration }", "Mean", "meanFlowDurationMilliseconds own float64"),
        ("{ sum: deltaFlowCount }", "Flows", "deltaFlowCount 0/3 unsigned64"),
        ("{ distinct: sourceIPAddress }", "Distinct", "distinctCountOfSourceIPAddress 0/378 unsigned64"),
        ("{ distinct: vlanId }", "Distinct", "distinctCountOfVlanId own unsigned64"),
        ("fractionalFlowCount", "FlowFraction", "fractionalFlowCount own float64"),
        ("9/12235", "First", "9/12235 9/12235 unsigned64"),
    ] {
        let value = rule(&format!("values: [{written}]")).values.remove(0);
        assert!(format!("{:?}", value.function).starts_with(function), "{written}: {:?}", value.function);
        assert_eq!(shown(&value.output), output);
    }
}

#[test]
fn ids_of_our_own_elements_never_change() {
    let values = rule("values: [{ max: octetDeltaCount }, { max: octetDeltaCount, as: largestFlow }]").values;
    assert_eq!(values.iter().map(|value| value.output.element.id).collect::<Vec<_>>(), [5025, 14335]);
}

#[test]
fn a_renamed_key_gives_its_element_up_to_a_value() {
    let rule = rule("keys: { field: packetDeltaCount, as: size }, values: packetDeltaCount");
    assert!(matches!(&rule.keys[0].output, KeyOutput::Field(field) if shown(field) == "size own unsigned64"));
    assert!(matches!(rule.values[0].function, Function::Counter(_)));
    assert_eq!(shown(&rule.values[0].output), "packetDeltaCount 0/2 unsigned64");
}

#[test]
fn patterns_have_many_spellings() {
    let syn_only = Pattern::Flags { mask: 0x12, value: 2 };
    for (written, pattern) in [
        ("protocolIdentifier: TCP", Pattern::Unsigned(6..=6)),
        ("sourceTransportPort: 8000 - 8099", Pattern::Unsigned(8000..=8099)),
        ("sourceTransportPort: <1024", Pattern::Unsigned(0..=1023)),
        ("sourceTransportPort: 1024-", Pattern::Unsigned(1024..=u64::MAX)),
        ("sourceTransportPort: ..1023", Pattern::Unsigned(0..=1023)),
        (
            "sourceIPAddress: '>::ff'",
            Pattern::Addresses("::100".parse().unwrap()..=std::net::Ipv6Addr::from_bits(u128::MAX).into()),
        ),
        ("bgpSourceAsNumber: AS1.10", Pattern::Unsigned(65546..=65546)),
        ("mibObjectValueInteger: -5--2", Pattern::Signed(-5..=-2)),
        ("sourceMacAddress: 00-00-5E-00-53-01", Pattern::Unsigned(0x5e00_5301..=0x5e00_5301)),
        ("sourceIPAddress: 192.0.2.9/255.255.255.0", Pattern::Prefix("192.0.2.0/24".parse().unwrap())),
        ("tcpControlBits: syn+!ack", syn_only.clone()),
        ("tcpControlBits: 0x02/0x12", syn_only.clone()),
        ("tcpControlBits: { set: SYN, clear: [ack] }", syn_only.clone()),
        ("tcpControlBits: { mask: syn+ack, value: 2 }", syn_only.clone()),
    ] {
        let Condition::Field(condition) = &rule(&format!("match: {{ {written} }}")).conditions[0] else {
            panic!("{written}")
        };
        assert_eq!(condition.any_of, [pattern], "{written}");
    }
}

#[test]
fn rules_come_after_those_that_they_follow_and_keep_their_domains() {
    let rules = config("rules: [{ name: c, after: b }, { name: a }, { name: b, after: a }]").engine.rules;
    let order: Vec<_> = rules.iter().map(|rule| (rule.name.as_str(), rule.after, rule.domain)).collect();
    assert_eq!(order, [("a", None, 2), ("b", Some(0), 3), ("c", Some(1), 1)]);
}

#[test]
fn devices_inherit_from_wider_prefixes() {
    let text = "exporters: { defaults: { arrival_time: true }, devices: {
        192.0.2.1: { arrival_time: false }, 192.0.2.0/24: { sampling_rate: 10 } } }";
    let devices = config(text).engine.exporters.devices;
    let settings: Vec<_> =
        devices.iter().map(|(net, device)| (net.prefix_len(), device.sampling_rate, device.arrival_time)).collect();
    assert_eq!(settings, [(32, Some(10), false), (24, Some(10), true)]);
}

#[test]
fn keys_share_a_map_and_a_changed_map_changes_the_rule() {
    let keys = "[{ field: sourceIPAddress, map: m }, { field: destinationIPv4Address, map: m }]";
    let with = |value| {
        config(&format!("maps: {{ m: {{ entries: {{ 10.0.0.0/8: {value} }} }} }}\nrules: {{ keys: {keys} }}"))
            .engine
            .rules
    };
    let rules = with("AS1");
    let [Step::Map { map: first, .. }, Step::Map { map: second, .. }] = [0, 1].map(|key| &rules[0].keys[key].steps[0])
    else {
        panic!("{rules:?}");
    };
    assert!(std::sync::Arc::ptr_eq(first, second));
    assert_eq!(rules, with("1"));
    assert_ne!(rules, with("2"));
}

#[test]
fn the_resolved_text_means_the_same_and_has_no_secret() {
    let text = r#"
inputs: { udp: { listen: "127.0.0.1:4739" } }
status: localhost:9464
deduplicate: true
workers: { cpus: 2-3 }
rules:
  - { name: a, interval: { schedule: { "08:00": 5m } }, distribution: { simulated: [1, 0.5] }, top: 3, keys: sourceIPAddress/24/48 }
  - { after: a, passthrough: yes, match: { sourceTransportPort: { not: [80, 443] }, protocolIdentifier: tcp } }
outputs: [{ file: { path: flows.json, rules: A } }]
"#;
    let first = config(text);
    let second = config(&first.resolved_yaml());
    assert_eq!((first.engine, first.workers, first.outputs), (second.engine, second.workers, second.outputs));

    let key = "5e".repeat(32);
    let secret = config(&format!("rules: {{ keys: {{ field: sourceIPAddress, anonymize: {{ key: '{key}' }} }} }}"));
    assert!(!format!("{} {secret:?} {:?}", secret.resolved_yaml(), secret.engine).contains("5e5e"));
}

#[test]
fn flags_make_the_rule_that_a_file_would() {
    let keys = ["sourceIPv4Address/24,protocolIdentifier", "field: vlanId, default: 0"].map(String::from);
    let from_flags =
        Config::with_flags(None, &keys, &["max:octetDeltaCount".to_owned()], Some("calendar:day")).unwrap();
    let keys = "[{ field: sourceIPv4Address, mask: 24 }, protocolIdentifier, { field: vlanId, default: 0 }]";
    let written = rule(&format!(
        "name: aggregate, interval: {{ calendar: day }}, keys: {keys}, values: {{ max: octetDeltaCount }}"
    ));
    assert_eq!(from_flags.engine.rules, [written]);
}
