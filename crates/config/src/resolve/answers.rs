//! Resolves the settings that decide which rows a rule gives: `having`, `top`, `zero_rows` and `metrics`.

use super::context::RuleContext;
use super::time;
use crate::error::{AtSetting, SettingResult, convert_each, in_range, require, unknown_name};
use crate::file::{MatchFile, RuleFile, TopFile, ZeroRowsFile};
use crate::rule::is_number;
use crate::yaml::ScalarText;
use crate::{Function, Interval, Rule, RuleValue, Threshold, Top, ZeroRows};

const NEEDS_TIME: &str = "a rate needs a time to divide by, so give the rule an `interval`, or `interval: span`";

impl RuleContext<'_> {
    pub(super) fn with_answers(&self, mut rule: Rule, written: &RuleFile) -> SettingResult<Rule> {
        if let Some(index) = rule.values.iter().position(|value| matches!(value.function, Function::Rate { .. })) {
            require(rule.interval != Interval::None, NEEDS_TIME).at(index).at("values")?;
        }
        for (name, patterns) in written.having.iter() {
            let thresholds = self.thresholds(&rule, name, patterns).at(name).at("having")?;
            rule.having.extend(thresholds);
        }
        rule.top = written.top.as_deref().map(|written| top(written, &rule)).transpose().at("top")?;
        rule.zero_rows =
            written.zero_rows.as_deref().map(|written| zero_rows(written, &rule)).transpose().at("zero_rows")?;
        if let Some(metrics) = &written.metrics {
            let gauges = rule.gauges().count();
            require(gauges > 0, "needs a value that is a number").at("metrics")?;
            rule.metrics = Some(in_range(metrics.series, gauges, 100_000).at("series").at("metrics")?);
        }
        Ok(rule)
    }

    fn thresholds(&self, rule: &Rule, name: &str, written: &MatchFile) -> SettingResult<Vec<Threshold>> {
        require(
            !matches!(rule.interval, Interval::Compose { .. }),
            "cannot fold composed flows, which share no interval",
        )?;
        let (value, per_second, field) = match (find_value(&rule.values, name), self.rate(name)) {
            (Err(_), Some(RuleValue { function: Function::Rate { of, factor }, output })) => {
                require(rule.interval != Interval::None, NEEDS_TIME)?;
                let rate = Function::Rate { of: of.clone(), factor };
                let needed = match rule.values.iter().find(|value| value.function == rate) {
                    Some(renamed) => format!("the rule's {name} is named `{}`, so write that", renamed.output.name),
                    None => format!("needs {name} or {} among the rule's values", self.elements.name_of(&of)),
                };
                let sum = Function::Counter(of);
                (rule.values.iter().position(|value| value.function == sum).ok_or(needed)?, Some(factor), output)
            }
            (found, _) => found.map(|value| (value, None, rule.values[value].output.clone()))?,
        };
        require(is_number(&field), format!("cannot judge {}, which is not a number", field.name))?;
        let patterns = self.patterns(&field, false, &in_plain_numbers(written))?;
        Ok(patterns.into_iter().map(|(any_of, none_of)| Threshold { value, per_second, any_of, none_of }).collect())
    }
}

/// Writes out a number such as `1.5G` or `1e9`. An open end of a range stays empty.
fn plain_number(text: &str) -> Option<String> {
    let text = text.trim();
    // A float would round a large integer.
    if text.is_empty() || text.parse::<i128>().is_ok() {
        return Some(text.to_owned());
    }
    let suffixes = [('k', "e3"), ('K', "e3"), ('M', "e6"), ('G', "e9"), ('T', "e12")];
    let scaled = suffixes.iter().find_map(|&(unit, power)| Some(format!("{}{power}", text.strip_suffix(unit)?.trim())));
    scaled.as_deref().unwrap_or(text).parse::<f64>().ok().map(|value| value.to_string())
}

/// Writes out thresholds such as `1.5G`, `>1e9` and `1k-3k`.
fn in_plain_numbers(written: &MatchFile) -> MatchFile {
    let plain = |text: &ScalarText| {
        let number = text.trim_start_matches(['<', '>', '=', ' ']);
        // A dash may also be a sign, so each is tried as the separator.
        let range = || {
            ["..", "-", "–"].into_iter().flat_map(|dash| number.match_indices(dash)).find_map(|(at, dash)| {
                Some(plain_number(&number[..at])? + dash + &plain_number(&number[at + dash.len()..])?)
            })
        };
        let comparison = &text[..text.len() - number.len()];
        plain_number(number)
            .or_else(range)
            .map_or_else(|| text.clone(), |plain| ScalarText(format!("{comparison}{plain}")))
    };
    let mut copy = written.clone();
    for text in copy.is.iter_mut().flatten().chain(&mut copy.min).chain(&mut copy.max) {
        *text = plain(text);
    }
    if let Some(excluded) = &mut copy.not {
        excluded.0 = in_plain_numbers(excluded);
    }
    copy
}

fn find_value(values: &[RuleValue], name: &str) -> Result<usize, String> {
    let found = values.iter().position(|value| value.output.name.eq_ignore_ascii_case(name.trim()));
    found.ok_or_else(|| unknown_name("value", name, values.iter().map(|value| &value.output.name)))
}

fn top(written: &TopFile, rule: &Rule) -> SettingResult<Top> {
    let Rule { keys, values, interval, .. } = rule;
    require(!matches!(interval, Interval::Compose { .. }), "cannot rank composed flows, which share no interval")?;
    require(!keys.is_empty() && !values.is_empty(), "needs keys to tell rows apart, and a value to rank them by")?;
    let by = written.by.as_deref().map_or(Ok(0), |name| find_value(values, name)).at("by")?;
    let output = &values[by].output;
    require(is_number(output), format!("cannot rank by {}, which is not a number", output.name)).at("by")?;

    let names: Vec<_> = keys.iter().map(|key| key.output.name()).collect();
    let find_key = |name: &String| {
        let found = names.iter().position(|known| known.eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| unknown_name("key", name, &names))
    };
    let mut per = convert_each(written.per.iter().flatten(), find_key).at("per")?;
    per.sort_unstable();
    per.dedup();
    require(per.len() < keys.len(), "must leave a key to tell the rows of a group apart").at("per")?;
    Ok(Top { count: in_range(written.count, 1, 1 << 30).at("count")?, by, per })
}

fn zero_rows(written: &ZeroRowsFile, rule: &Rule) -> SettingResult<ZeroRows> {
    /// One flow can cause this many rows.
    const MOST_INTERVALS: u64 = 200_000;
    const DAY: u64 = 86_400_000;
    let shortest = match &rule.interval {
        &Interval::Regular(length) => length,
        Interval::Schedule { periods, .. } => periods.iter().map(|&(_, length)| length).min().unwrap_or(DAY),
        Interval::Calendar { .. } => DAY,
        _ => return Err("needs intervals with boundaries, such as `interval: 5m`".into()),
    };
    let keep = time::millis(written.keep, shortest).at("for")?;
    require(keep / shortest <= MOST_INTERVALS, format!("is more than {MOST_INTERVALS} intervals")).at("for")?;
    Ok(ZeroRows { keep, keys: in_range(written.keys.unwrap_or(100_000), 1, 10_000_000).at("keys")? })
}
