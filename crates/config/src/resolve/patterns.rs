//! Resolves the patterns that a field of `match`, or a value of `having`, must fit.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use flowfold_wire::{DataType, Field, Semantics};
use ipnet::IpNet;

use super::context::RuleContext;
use crate::error::{AtSetting, SettingResult, convert_each, require};
use crate::file::MatchFile;
use crate::yaml::ScalarText;
use crate::{Pattern, literal};

/// A value must fit one of the first (if there are any), and none of the second.
pub(super) type WantedAndUnwanted = (Vec<Pattern>, Vec<Pattern>);

impl RuleContext<'_> {
    /// All that it returns must hold. `is_either` says that the field is an address of either IP version.
    pub(super) fn patterns(
        &self,
        field: &Field,
        is_either: bool,
        written: &MatchFile,
    ) -> SettingResult<Vec<WantedAndUnwanted>> {
        let mut all: Vec<_> =
            self.pattern_groups(field, is_either, written)?.into_iter().map(|any_of| (any_of, Vec::new())).collect();
        if let Some(excluded) = &written.not {
            let mut groups = self.pattern_groups(field, is_either, excluded).at("not")?;
            require(groups.len() == 1 && excluded.not.is_none(), "takes one kind of pattern: values, bounds or flags")
                .at("not")?;
            let none_of = groups.remove(0);
            require(
                !none_of.is_empty(),
                "cannot be `any`; to take the flows that lack a field, use `none_of`, or a rule `after` one that needs it",
            )
            .at("not")?;
            match all.first_mut() {
                Some(first) => first.1 = none_of,
                None => all.push((Vec::new(), none_of)),
            }
        }
        require(!all.is_empty(), "needs a pattern, or `any`")?;
        Ok(all)
    }

    /// Returns a group for each kind of pattern given. One pattern of each group must fit; `any` is an empty group.
    fn pattern_groups(&self, field: &Field, is_either: bool, written: &MatchFile) -> SettingResult<Vec<Vec<Pattern>>> {
        let mut groups = Vec::new();
        match written.is.as_deref() {
            None => {}
            Some([]) => return Err("an empty list matches nothing".into()),
            Some([only]) if only.eq_ignore_ascii_case("any") => groups.push(Vec::new()),
            Some([only]) => groups.push(vec![self.pattern(field, is_either, only)?]),
            Some(texts) => groups.push(convert_each(texts, |text| self.pattern(field, is_either, text)).at("is")?),
        }
        if written.min.is_some() || written.max.is_some() {
            groups.push(vec![bounds(field, is_either, written.min.as_deref(), written.max.as_deref())?]);
        }
        if written.set.is_some() || written.clear.is_some() {
            let set = flags(field, written.set.as_deref().unwrap_or_default()).at("set")?;
            let clear = flags(field, written.clear.as_deref().unwrap_or_default()).at("clear")?;
            groups.push(vec![set_and_clear(set, clear)?]);
        }
        match (&written.mask, &written.value) {
            (None, None) => {}
            (Some(mask), Some(value)) => {
                groups.push(vec![masked(bits(field, value).at("value")?, bits(field, mask).at("mask")?)?])
            }
            _ => return Err("`mask` and `value` go together".into()),
        }
        Ok(groups)
    }

    fn pattern(&self, field: &Field, is_either: bool, text: &ScalarText) -> Result<Pattern, String> {
        let data_type = field.data_type;
        if data_type.is_address() && !text.contains(['-', '–', '<', '>']) && !text.contains("..") {
            let prefix = literal::prefix(text)?;
            check_version(field, is_either, prefix.addr(), &prefix)?;
            Ok(Pattern::Prefix(prefix))
        } else if data_type.length() == flowfold_wire::VARIABLE {
            let bytes = literal::bytes(field, &text.0)?;
            require(
                bytes.len() <= self.text_length,
                format!("is longer than `limits.text_length`, {} octets", self.text_length),
            )?;
            Ok(Pattern::Bytes(bytes))
        } else if text.starts_with(['<', '>']) {
            comparison(field, is_either, text)
        } else if let Some((min, max)) = open_range(text) {
            bounds(field, is_either, min, max)
        } else if data_type.is_address() {
            let range = literal::range(text, literal::address)?;
            addresses(field, is_either, Some(*range.start()), Some(*range.end()))
        } else if data_type.is_signed() {
            literal::range(text, |one| literal::signed(field, one)).map(Pattern::Signed)
        } else if data_type.is_float() {
            literal::range(text, literal::float).map(Pattern::Float)
        } else if let Some((value, mask)) = text.split_once('/') {
            masked(bits(field, value)?, bits(field, mask)?)
        } else if field.semantics == Semantics::Flags && !text.starts_with(|c: char| c.is_ascii_digit()) {
            // Flags are written as in `syn+!ack`.
            let mut set = 0;
            let mut clear = 0;
            for word in text.split(['+', ' ']).filter(|word| !word.is_empty()) {
                let flag = bits(field, word.trim_start_matches('!'))?;
                if word.starts_with('!') {
                    clear |= flag;
                } else {
                    set |= flag;
                }
            }
            set_and_clear(set, clear)
        } else {
            literal::range(text, |one| literal::unsigned(field, one)).map(Pattern::Unsigned)
        }
    }
}

fn bits(field: &Field, text: &str) -> Result<u64, String> {
    let has_bits = field.data_type.is_unsigned() || field.data_type == DataType::MacAddress;
    require(has_bits, format!("{} is {}, which has no flags or bits", field.name, field.data_type.name()))?;
    text.split('+').try_fold(0, |all, one| Ok(all | literal::unsigned(field, one)?))
}

/// The union of flag names and numbers.
pub(super) fn flags(field: &Field, texts: &[ScalarText]) -> SettingResult<u64> {
    Ok(convert_each(texts, |text| bits(field, text))?.into_iter().fold(0, |all, one| all | one))
}

fn set_and_clear(set: u64, clear: u64) -> Result<Pattern, String> {
    require(set & clear == 0, "a flag cannot be both set and clear")?;
    masked(set, set | clear)
}

fn masked(value: u64, mask: u64) -> Result<Pattern, String> {
    require(mask != 0, "names no bits")?;
    require(
        value & !mask == 0,
        format!("the value {value:#x} has bits outside the mask {mask:#x}, so it matches nothing"),
    )?;
    Ok(Pattern::Flags { mask, value })
}

/// The ends of `1024-`, `1024..` or `..1023`. A dash before a number is its sign.
fn open_range(text: &str) -> Option<(Option<&str>, Option<&str>)> {
    let min = text.strip_suffix("..").or(text.strip_suffix(['-', '–'])).map(|min| (Some(min.trim()), None));
    min.or(text.strip_prefix("..").map(|max| (None, Some(max.trim()))))
}

fn check_version(field: &Field, is_either: bool, address: IpAddr, shown: &dyn Display) -> Result<(), String> {
    let is_possible = is_either || address.is_ipv4() == (field.data_type == DataType::Ipv4Address);
    require(is_possible, format!("{} is never in {shown}, which is of the other IP version", field.name))
}

/// An end that is left out is the first or last address of the other end's IP version.
fn addresses(field: &Field, is_either: bool, min: Option<IpAddr>, max: Option<IpAddr>) -> Result<Pattern, String> {
    let given = min.or(max).expect("a range has at least one end");
    let all = IpNet::new_assert(given, 0);
    let (first, last) = (min.unwrap_or(all.network()), max.unwrap_or(all.broadcast()));
    require(first.is_ipv4() == last.is_ipv4(), format!("{first}-{last} mixes IP versions"))?;
    require(first <= last, "`min` is more than `max`")?;
    check_version(field, is_either, first, &format_args!("{first}-{last}"))?;
    Ok(Pattern::Addresses(first..=last))
}

/// The address after or before this one, if there is one.
fn next_address(address: IpAddr, step: i8) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(v4) => Ipv4Addr::from_bits(v4.to_bits().checked_add_signed(step.into())?).into(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits().checked_add_signed(step.into())?).into(),
    })
}

fn bounds(field: &Field, is_either: bool, min: Option<&str>, max: Option<&str>) -> Result<Pattern, String> {
    fn between<T: PartialOrd>(
        min: Option<&str>,
        max: Option<&str>,
        full_range: RangeInclusive<T>,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Result<RangeInclusive<T>, String> {
        let (lowest, highest) = full_range.into_inner();
        let range = min.map_or(Ok(lowest), &read)?..=max.map_or(Ok(highest), &read)?;
        require(!range.is_empty(), "`min` is more than `max`")?;
        Ok(range)
    }

    match field.data_type {
        data_type if literal::is_unsigned_like(data_type) => {
            between(min, max, 0..=u64::MAX, |text| literal::unsigned(field, text)).map(Pattern::Unsigned)
        }
        data_type if data_type.is_signed() => {
            between(min, max, i64::MIN..=i64::MAX, |text| literal::signed(field, text)).map(Pattern::Signed)
        }
        data_type if data_type.is_float() => {
            between(min, max, f64::NEG_INFINITY..=f64::INFINITY, literal::float).map(Pattern::Float)
        }
        data_type if data_type.is_address() => {
            addresses(field, is_either, min.map(literal::address).transpose()?, max.map(literal::address).transpose()?)
        }
        data_type => Err(format!("{} is {}, which has no `min` or `max`", field.name, data_type.name())),
    }
}

/// Parses `>1000`, `>=1000`, `<1024` or `<=1024`.
fn comparison(field: &Field, is_either: bool, text: &str) -> Result<Pattern, String> {
    let above = text.starts_with('>');
    let rest = &text[1..];
    let limit = Some(rest.strip_prefix('=').unwrap_or(rest));
    let inclusive = if above { bounds(field, is_either, limit, None)? } else { bounds(field, is_either, None, limit)? };
    let strict = match inclusive {
        _ if rest.starts_with('=') => Some(inclusive),
        Pattern::Unsigned(range) if above => {
            range.start().checked_add(1).map(|first| Pattern::Unsigned(first..=*range.end()))
        }
        Pattern::Unsigned(range) => range.end().checked_sub(1).map(|last| Pattern::Unsigned(*range.start()..=last)),
        Pattern::Signed(range) if above => {
            range.start().checked_add(1).map(|first| Pattern::Signed(first..=*range.end()))
        }
        Pattern::Signed(range) => range.end().checked_sub(1).map(|last| Pattern::Signed(*range.start()..=last)),
        Pattern::Float(range) if above => Some(Pattern::Float(range.start().next_up()..=*range.end())),
        Pattern::Float(range) => Some(Pattern::Float(*range.start()..=range.end().next_down())),
        Pattern::Addresses(range) if above => {
            next_address(*range.start(), 1).map(|first| Pattern::Addresses(first..=*range.end()))
        }
        Pattern::Addresses(range) => {
            next_address(*range.end(), -1).map(|last| Pattern::Addresses(*range.start()..=last))
        }
        Pattern::Flags { .. } | Pattern::Prefix(_) | Pattern::Bytes(_) => unreachable!("`bounds` returns only ranges"),
    };
    strict.ok_or_else(|| format!("`{text}` matches nothing"))
}
