//! A rule's latest rows as gauges, with names that Prometheus takes.

use std::collections::HashSet;

/// A row, as the JSON output writes it.
pub type JsonRow = serde_json::Map<String, serde_json::Value>;

/// Prometheus, its alerts and its histograms give these labels a meaning of their own.
const RESERVED_LABELS: [&str; 7] = ["rule", "job", "instance", "alertname", "severity", "le", "quantile"];

#[derive(Debug, Default, PartialEq)]
pub struct RowMetrics {
    /// For each value, the end of its gauge's name.
    pub(crate) gauges: Vec<String>,
    pub(crate) rows: Vec<GaugeRow>,
    /// The interval's rows that are not served.
    pub(crate) left_out: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) struct GaugeRow {
    pub(crate) labels: Vec<(String, String)>,
    pub(crate) values: Vec<Option<f64>>,
}

impl RowMetrics {
    /// `keys` and `values` are names of columns, and `served` are the largest of an interval's `rows`. Of rows with
    /// equal labels only the first is served, as Prometheus refuses a series that comes twice.
    pub fn new(keys: &[&str], values: &[&str], served: &[JsonRow], rows: u64) -> Self {
        // Under `as`, an address has one name in both versions.
        let mut columns = HashSet::new();
        let keys: Vec<_> = keys.iter().copied().filter(|&key| columns.insert(key)).collect();
        let names = unique_names(&keys, &RESERVED_LABELS);
        let gauge_row = |row: &JsonRow| {
            let label = |(&key, name): (&&str, &String)| {
                let text = row.get(key).map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
                // To Prometheus an empty label is no label.
                Some((name.clone(), text.filter(|text| !text.is_empty())?))
            };
            GaugeRow {
                labels: keys.iter().zip(&names).filter_map(label).collect(),
                values: values.iter().map(|&value| row.get(value)?.as_f64()).collect(),
            }
        };
        let mut seen = HashSet::new();
        let served: Vec<_> = served.iter().map(gauge_row).filter(|row| seen.insert(row.labels.clone())).collect();
        Self { gauges: unique_names(values, &[]), left_out: rows.saturating_sub(served.len() as u64), rows: served }
    }
}

/// A name that is taken gets a number, from 2 on.
fn unique_names(columns: &[&str], reserved: &[&str]) -> Vec<String> {
    let mut taken: HashSet<_> = reserved.iter().map(|&name| name.to_owned()).collect();
    let unique = |column: &&str| {
        let plain = snake_case(column);
        let mut names = std::iter::once(plain.clone()).chain((2..).map(|number| format!("{plain}_{number}")));
        names.find(|name| taken.insert(name.clone())).expect("the numbers do not end")
    };
    columns.iter().map(unique).collect()
}

/// Gives lower-case words of letters and digits, joined by underscores. The first begins with a letter.
fn snake_case(name: &str) -> String {
    let name = name.replace("IPv", "Ipv").into_bytes();
    let mut spaced = String::new();
    for (at, &octet) in name.iter().enumerate() {
        let follows_capital = at > 0 && name[at - 1].is_ascii_uppercase();
        if octet.is_ascii_uppercase() && (!follows_capital || name.get(at + 1).is_some_and(u8::is_ascii_lowercase)) {
            spaced.push(' ');
        }
        spaced.push(if octet.is_ascii_alphanumeric() { octet.to_ascii_lowercase().into() } else { ' ' });
    }
    let begins_with_letter = spaced.trim_start().starts_with(char::is_alphabetic);
    let words = (!begins_with_letter).then_some("field").into_iter().chain(spaced.split_whitespace());
    Vec::from_iter(words).join("_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_valid_and_unique() {
        let columns = ["sourceIPv4Address", "minimumTTL", "ofIPAddress", "9/12", "größe", "日本", "__a b", "aB", "job"];
        assert_eq!(
            unique_names(&columns, &RESERVED_LABELS),
            [
                "source_ipv4_address",
                "minimum_ttl",
                "of_ip_address",
                "field_9_12",
                "gr_e",
                "field",
                "a_b",
                "a_b_2",
                "job_2"
            ]
        );
    }
}
