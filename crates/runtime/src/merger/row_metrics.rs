//! Turns an interval's largest rows into the gauges of a rule with `metrics`.

use flowfold_config::{KeyOutput, Rule};
use flowfold_status::{JsonRow, RowMetrics};

/// How many of an interval's largest rows fit under the rule's cap on series.
pub(super) fn served_rows(rule: &Rule) -> usize {
    rule.metrics.map_or(0, |series| series / rule.gauges().count().max(1))
}

/// `largest` are the first of an interval's `rows`, which do not include remainders.
pub(super) fn row_metrics(rule: &Rule, largest: &[JsonRow], rows: u64) -> RowMetrics {
    let mut keys = Vec::new();
    for key in &rule.keys {
        match &key.output {
            KeyOutput::Field(field) => keys.push(field),
            KeyOutput::Address { v4, v6 } => {
                for output in v4.iter().chain(v6) {
                    keys.push(&output.address);
                    keys.extend(output.prefix_length.iter().map(|(field, _)| field));
                }
            }
        }
    }
    let keys: Vec<_> = keys.into_iter().map(|field| field.name.as_str()).collect();
    let values: Vec<_> = rule.gauges().map(|field| field.name.as_str()).collect();
    RowMetrics::new(&keys, &values, &largest[..largest.len().min(served_rows(rule))], rows)
}
