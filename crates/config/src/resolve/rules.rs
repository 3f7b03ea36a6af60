//! Resolves the `rules` section: each rule, and the order that `after` gives them.

use std::collections::HashMap;

use super::context::RuleContext;
use super::{columns, time};
use crate::error::{AtSetting, SettingResult, convert_each, in_range, require, unknown_name};
use crate::file::{DistributionFile, IntervalFile, LateFile, RuleFile, TimesFile, ValueFile};
use crate::yaml::Shorthand;
use crate::{Interval, Rule};

/// `flowKeyIndicator` has a bit for each of a template's first 64 fields.
const MAX_COLUMNS: usize = 60;
const DEFAULT_VALUES: [&str; 3] = ["octetDeltaCount", "packetDeltaCount", "deltaFlowCount"];

/// Fills in the defaults that depend on other settings.
pub(super) fn fill_defaults(rules: &mut [RuleFile]) {
    for (rule, position) in rules.iter_mut().zip(1..) {
        rule.name.get_or_insert_with(|| format!("rule{position}"));
        rule.domain.get_or_insert(position);
        if !rule.passthrough {
            let value = |name: &str| Shorthand(ValueFile { field: Some(name.to_owned()), ..ValueFile::default() });
            rule.values.get_or_insert_with(|| DEFAULT_VALUES.map(value).into());
            rule.interval.get_or_insert_with(|| {
                Shorthand(IntervalFile { every: Some("none".to_owned()), ..IntervalFile::default() })
            });
        }
    }
}

/// The index of the rule with this name, in any letter case.
pub(super) fn find(rules: &[Rule], name: &str) -> Result<usize, String> {
    let found = rules.iter().position(|rule| rule.name.eq_ignore_ascii_case(name.trim()));
    found.ok_or_else(|| unknown_name("rule", name, rules.iter().map(|rule| &rule.name)))
}

impl RuleContext<'_> {
    pub(super) fn rules(&self, written: &[RuleFile]) -> SettingResult<Vec<Rule>> {
        let mut rules = Vec::<Rule>::new();
        let mut own_names = HashMap::new();
        for (index, written) in written.iter().enumerate() {
            let mut rule = self.rule(written).at(index)?;
            self.make_columns_unique(&mut rule, &mut own_names).at(index)?;
            require(find(&rules, &rule.name).is_err(), format!("another rule is named `{}`", rule.name))
                .at("name")
                .at(index)?;
            if let Some(other) = rules.iter().find(|other| other.domain == rule.domain) {
                return Err(format!("the rule `{}` already has domain {}", other.name, rule.domain))
                    .at("domain")
                    .at(index);
            }
            rules.push(rule);
        }
        let after =
            convert_each(written, |rule| rule.after.as_deref().map(|name| find(&rules, name)).transpose().at("after"))?;
        let order = chain_order(&after, &rules)?;
        let new_index = |old: usize| order.iter().position(|&index| index == old);
        Ok(order
            .iter()
            .map(|&index| Rule { after: after[index].and_then(new_index), ..rules[index].clone() })
            .collect())
    }

    fn rule(&self, written: &RuleFile) -> SettingResult<Rule> {
        let name = written.name.as_deref().expect("`fill_defaults` names every rule").trim().to_owned();
        columns::check_name(&name).at("name")?;
        // Outputs put the rule's name in file names.
        require(!name.contains('/') && !name.starts_with('.'), "must not hold `/` or start with `.`").at("name")?;
        let interval = written.interval.as_deref().map_or(Ok(Interval::None), time::interval).at("interval")?;
        let keys = convert_each(&written.keys, |key| self.key(key)).at("keys")?;
        let values = convert_each(written.values.iter().flatten(), |value| self.value(value)).at("values")?;
        if written.passthrough {
            let settings = [
                ("interval", interval != Interval::None),
                ("distribution", written.distribution != DistributionFile::Start),
                ("keys", !keys.is_empty()),
                ("values", !values.is_empty()),
                ("having", !written.having.is_empty()),
                ("top", written.top.is_some()),
                ("zero_rows", written.zero_rows.is_some()),
                ("metrics", written.metrics.is_some()),
            ];
            if let Some((setting, _)) = settings.into_iter().find(|&(_, is_given)| is_given) {
                return Err("does not apply to a `passthrough` rule, which exports flows as they are").at(setting);
            }
        } else {
            let columns = keys.len() + values.len();
            require(columns > 0, "a rule needs at least one key or value")?;
            require(
                columns <= MAX_COLUMNS,
                format!("the rule has {columns} keys and values; the most is {MAX_COLUMNS}"),
            )
            .at("values")?;
        }
        let rule = Rule {
            name,
            domain: written.domain.expect("`fill_defaults` gives every rule a domain"),
            after: None,
            conditions: self.conditions(&written.conditions).at("match")?,
            passthrough: written.passthrough,
            distribution: time::distribution(&written.distribution, &interval).at("distribution")?,
            lateness: time::millis(written.lateness, 0).at("lateness")?,
            drop_late: written.late == LateFile::Drop,
            flush: time::millis(written.flush, 1).at("flush")?,
            export_end: written.times == TimesFile::Both,
            having: Vec::new(),
            top: None,
            zero_rows: None,
            metrics: None,
            expected_keys: in_range(written.expected_keys, 1, 1 << 30).at("expected_keys")?,
            interval,
            keys,
            values,
        };
        self.with_answers(rule, written)
    }
}

/// Orders the rules' indices so that each rule comes later than its `after`. Otherwise the file's order is kept.
fn chain_order(after: &[Option<usize>], rules: &[Rule]) -> SettingResult<Vec<usize>> {
    let mut order = Vec::new();
    for start in 0..after.len() {
        let mut chain = Vec::new();
        for index in
            std::iter::successors(Some(start), |&index| after[index]).take_while(|index| !order.contains(index))
        {
            if let Some(first) = chain.iter().position(|&earlier| earlier == index) {
                let names: Vec<_> =
                    chain[first..].iter().chain([&index]).map(|&link| rules[link].name.as_str()).collect();
                return Err(format!("makes a cycle: {}", names.join(" after "))).at("after").at(index);
            }
            chain.push(index);
        }
        order.extend(chain.into_iter().rev());
    }
    Ok(order)
}
