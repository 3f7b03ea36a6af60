//! The names and elements under which keys and values are written.

use std::collections::HashMap;

use flowfold_wire::{DataType, ElementId, Field, Semantics, ie};

use super::Scope;
use super::elements::numeric_id;
use crate::error::{At, Checked, require};
use crate::{Interval, KeyOutput, Rule};

/// Lower ids under our enterprise number are the engine's.
const FIRST_OWN_ID: u16 = 1024;
pub(super) const LAST_ID: u16 = 32_767;
/// Columns that the engine adds to rows.
const RESERVED: [&str; 2] = ["rule", "remainderRows"];

pub(super) fn check_name(name: &str) -> Result<(), String> {
    require((1..=100).contains(&name.len()), "a name must have 1 to 100 characters")?;
    require(!name.contains(char::is_control), "a name must not hold control characters")
}

/// `max` and `octetDeltaCount` give `maxOctetDeltaCount`.
pub(super) fn compound(head: &str, tail: &str) -> String {
    let mut letters = tail.chars();
    head.chars().chain(letters.next().map(|first| first.to_ascii_uppercase())).chain(letters).collect()
}

/// FNV-1a of the name. Collectors store these ids, so it must never change.
fn own_id(name: &str) -> u16 {
    let hash = name
        .to_lowercase()
        .bytes()
        .fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    FIRST_OWN_ID + (hash % u32::from(LAST_ID - FIRST_OWN_ID + 1)) as u16
}

/// Whether every value of one type is a value of the other.
fn fits(value: DataType, target: DataType) -> bool {
    let same_kind = value.is_unsigned() && target.is_unsigned() || value.is_signed() && target.is_signed();
    value == target || same_kind && value.length() <= target.length()
}

impl Scope<'_> {
    /// An element of our own.
    pub(super) fn own(&self, name: &str, data_type: DataType, semantics: Semantics) -> Field {
        let element = ElementId { enterprise: self.enterprise, id: own_id(name) };
        Field { name: name.to_owned(), element, data_type, semantics, length: data_type.length() }
    }

    pub(super) fn is_own(&self, field: &Field) -> bool {
        field.element.enterprise == self.enterprise && self.elements.field(&field.element.to_string()).is_none()
    }

    /// `field` as `name` says: another element, or the same under another name.
    pub(super) fn renamed(&self, field: Field, name: Option<&str>) -> Checked<Field> {
        let Some(name) = name.map(str::trim) else { return Ok(field) };
        check_name(name).at("as")?;
        if let Some(target) = self.elements.field(name) {
            let (has, needs) = (target.data_type.name(), field.data_type.name());
            require(
                fits(field.data_type, target.data_type),
                format!("{} is {has}, which cannot hold {needs}", target.name),
            )
            .at("as")?;
            return Ok(target);
        }
        Ok(match numeric_id(name) {
            Some(element) => Field { name: element.to_string(), element, ..field },
            None if self.is_own(&field) => self.own(name, field.data_type, field.semantics),
            None => Field { name: name.to_owned(), ..field },
        })
    }

    /// Makes each of a rule's columns unique in name and element, or says which two are not.
    /// `own_names` gathers our own elements over all rules.
    pub(super) fn settle_columns(&self, rule: &mut Rule, own_names: &mut HashMap<ElementId, String>) -> Checked<()> {
        let times = [ie::flowStartMilliseconds, ie::flowEndMilliseconds].map(Field::of);
        let times = if rule.interval == Interval::None { &[] } else { &times[..1 + usize::from(rule.export_end)] };
        let mut columns = columns_of(rule);
        // Those under their element's own name have the first right to it.
        columns.sort_by_key(|column| self.is_renamed(column.field));

        let mut taken: Vec<(Option<(&str, usize)>, Field)> = times.iter().map(|time| (None, time.clone())).collect();
        for Column { list, index, version, field } in columns {
            let shared = taken.iter().any(|other| other.1.element == field.element);
            // IPFIX cannot carry the ids that only NetFlow v9 has.
            if shared && self.is_renamed(field)
                || field.element.id > LAST_ID
                || self.is_own(field) && !version.is_empty()
            {
                field.element =
                    ElementId { enterprise: self.enterprise, id: own_id(&format!("{}{version}", field.name)) };
            }
            let place = Some((list, index));
            let name = &field.name;
            let mut check = || {
                // The two versions of one address never meet in a row, and may share a column.
                let same_name = |(owner, other): &(_, Field)| {
                    other.name.eq_ignore_ascii_case(name) && (*owner != place || version.is_empty())
                };
                let reserved = RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(name));
                require(
                    !reserved && !taken.iter().any(same_name),
                    format!("the rule's rows already have `{name}`; give this another name with `as`"),
                )?;
                let clash = match taken.iter().find(|other| other.1.element == field.element) {
                    Some(other) => Some(&other.1.name),
                    None if field.element.enterprise != self.enterprise => None,
                    None => Some(&*own_names.entry(field.element).or_insert_with(|| name.clone()))
                        .filter(|other| !other.eq_ignore_ascii_case(name)),
                };
                let declared = self.elements.field(&field.element.to_string()).map(|declared| declared.name);
                let usurped = declared.filter(|declared| {
                    declared != name && field.element.enterprise == self.enterprise && field.element.id == own_id(name)
                });
                match clash.or(usurped.as_ref()) {
                    Some(other) => Err(format!(
                        "`{name}` and `{other}` would both be element {}; rename one with `as`",
                        field.element
                    )),
                    None => Ok(()),
                }
            };
            check().at(index).at(list)?;
            taken.push((place, field.clone()));
        }
        Ok(())
    }

    fn is_renamed(&self, field: &Field) -> bool {
        let id = field.element.to_string();
        field.name != self.elements.field(&id).map_or(id, |known| known.name)
    }
}

struct Column<'a> {
    list: &'static str,
    index: usize,
    /// Tells apart the two versions of an address that has both.
    version: &'static str,
    field: &'a mut Field,
}

fn columns_of(rule: &mut Rule) -> Vec<Column<'_>> {
    let mut columns = Vec::new();
    for (index, key) in rule.keys.iter_mut().enumerate() {
        match &mut key.output {
            KeyOutput::Field(field) => columns.push(Column { list: "keys", index, version: "", field }),
            KeyOutput::Address { v4, v6 } => {
                let second = if v4.is_some() { "/6" } else { "" };
                for (version, output) in [("", v4), (second, v6)] {
                    let Some(output) = output else { continue };
                    let fields = [Some(&mut output.address), output.prefix_length.as_mut().map(|length| &mut length.0)];
                    columns.extend(fields.into_iter().flatten().map(|field| Column {
                        list: "keys",
                        index,
                        version,
                        field,
                    }));
                }
            }
        }
    }
    let values = rule.values.iter_mut().enumerate();
    columns.extend(values.map(|(index, value)| Column {
        list: "values",
        index,
        version: "",
        field: &mut value.output,
    }));
    columns
}
