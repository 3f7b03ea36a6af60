//! Resolves a rule's `match` into conditions.

use super::context::RuleContext;
use crate::error::{AtSetting, SettingResult, convert_each, require};
use crate::file::{Junction, MatchGroupFile, MatchGroups, MatchItem};
use crate::{Condition, FieldCondition, Pattern};

impl RuleContext<'_> {
    pub(super) fn conditions(&self, written: &MatchGroupFile) -> SettingResult<Vec<Condition>> {
        Ok(self.conditions_by_entry(written)?.concat())
    }

    fn conditions_by_entry(&self, written: &MatchGroupFile) -> SettingResult<Vec<Vec<Condition>>> {
        written.0.iter().map(|(name, item)| self.conditions_of_entry(name, item).at(name.as_str())).collect()
    }

    fn conditions_of_entry(&self, name: &str, item: &MatchItem) -> SettingResult<Vec<Condition>> {
        let (junction, groups) = match item {
            MatchItem::Field(written) => {
                let source = self.source(name)?;
                let patterns = self.patterns(&self.field_of(&source), source.data_type().is_none(), written)?;
                let mut all = patterns.iter().flat_map(|(any_of, none_of)| any_of.iter().chain(none_of));
                require(
                    source.can_be_empty() || !all.any(|one| matches!(one, Pattern::Bytes(text) if text.is_empty())),
                    "an empty field counts as absent, so it matches nothing",
                )?;
                let condition = |(any_of, none_of)| FieldCondition { source: source.clone(), any_of, none_of };
                return Ok(patterns.into_iter().map(condition).map(Condition::Field).collect());
            }
            MatchItem::Groups(junction, MatchGroups::Entries(entries)) => {
                (junction, self.conditions_by_entry(entries)?)
            }
            MatchItem::Groups(junction, MatchGroups::List(list)) => {
                (junction, convert_each(list, |group| self.conditions(group))?)
            }
        };
        require(
            !groups.is_empty() && groups.iter().all(|group| !group.is_empty()),
            "needs groups, each with a condition",
        )?;
        Ok(match junction {
            Junction::All => groups.concat(),
            Junction::Any => vec![Condition::AnyOf(groups)],
            Junction::None => vec![Condition::NoneOf(groups)],
        })
    }
}
