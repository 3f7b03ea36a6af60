//! Resolves the `fields` section, and the names by which a rule reads from a flow.

use std::sync::Arc;

use flowfold_wire::{DataType, Field, Semantics};

use super::columns::check_name;
use super::context::RuleContext;
use crate::error::{AtSetting, SettingResult, require};
use crate::file::KeyFile;
use crate::yaml::{NamedItems, ScalarText, Shorthand};
use crate::{AnnouncedName, DerivedField, KeyOutput, Source, literal};

/// A field's uses share its look-ups, but each use is planned anew. This bounds that work.
const MOST_NESTED: usize = 4;

impl<'a> RuleContext<'a> {
    /// A field can use those above it.
    pub(super) fn add_fields(&mut self, written: &'a NamedItems<Shorthand<KeyFile>>) -> SettingResult<()> {
        for (name, Shorthand(settings)) in written.iter() {
            self.check_order(name.trim(), settings, written).at("field").at(name)?;
            let derived = self.derived_field(name.trim(), settings).at(name)?;
            self.fields.push((Arc::new(derived), settings));
        }
        Ok(())
    }

    fn check_order(&self, name: &str, settings: &KeyFile, all: &NamedItems<Shorthand<KeyFile>>) -> Result<(), String> {
        let is_field = |used: &str| all.iter().any(|(other, _)| other.trim().eq_ignore_ascii_case(used));
        let mut used = settings.field.0.iter().filter_map(|used| used.split('/').next()).map(str::trim);
        match used.find(|used| is_field(used) && self.source(used).is_err()) {
            Some(used) if used.eq_ignore_ascii_case(name) => Err("a field cannot use itself".to_owned()),
            Some(used) => Err(format!("`{used}` must come above `{name}`, which uses it")),
            None => Ok(()),
        }
    }

    fn derived_field(&self, name: &str, settings: &KeyFile) -> SettingResult<DerivedField> {
        check_name(name)?;
        require(!name.contains('/'), "a field's name must not hold `/`, which begins a mask")?;
        require(self.source(name).is_err(), format!("`{name}` already names an element or a field"))?;
        let key = self.key(&KeyFile { name: settings.name.clone().or(Some(name.to_owned())), ..settings.clone() })?;
        require(key.depth() < MOST_NESTED, format!("fields can build on each other {MOST_NESTED} deep at most"))?;
        let values = match &key.output {
            KeyOutput::Field(output) if key.is_looked_up() => output.clone(),
            KeyOutput::Address { v6: Some(v6), .. } if key.is_looked_up() => v6.address.clone(),
            _ => self.field_of(&key.source),
        };
        Ok(DerivedField { field: Field { name: name.to_owned(), ..values }, key })
    }

    /// The settings of a key that is just the name of a field, perhaps with another `default` or `as`.
    pub(super) fn settings_of_field(&self, written: &KeyFile) -> Option<KeyFile> {
        let KeyFile {
            field,
            anonymize: None,
            mask: None,
            bits: None,
            bucket: None,
            ranges: None,
            map: None,
            attribute: None,
            fill: None,
            default,
            name,
        } = written
        else {
            return None;
        };
        let [wanted] = &field.0[..] else { return None };
        let (derived, settings) = self.find_field(wanted)?;
        // `fill: true` means the element in the field's own `as`, whatever the key's `as` is.
        let fill = match &settings.fill {
            Some(fill) if literal::boolean(fill) == Some(true) => settings.name.clone().map(ScalarText),
            fill => fill.clone(),
        };
        Some(KeyFile {
            fill,
            default: default.clone().or(settings.default.clone()),
            name: name.clone().or(settings.name.clone()).or(Some(derived.field.name.clone())),
            ..(*settings).clone()
        })
    }

    fn find_field(&self, name: &str) -> Option<&(Arc<DerivedField>, &'a KeyFile)> {
        self.fields.iter().find(|(derived, _)| derived.field.name.eq_ignore_ascii_case(name.trim()))
    }

    /// An element, a name that routers announce, or an entry of `fields`.
    pub(super) fn source(&self, name: &str) -> Result<Source, String> {
        if let Some((derived, _)) = self.find_field(name) {
            return Ok(Source::Derived(derived.clone()));
        }
        let announced =
            AnnouncedName::ALL.into_iter().find(|known| known.field_name().eq_ignore_ascii_case(name.trim()));
        if let Some(announced) = announced.filter(|_| self.elements.field(name.trim()).is_none()) {
            let least = AnnouncedName::LEAST_TEXT_LENGTH;
            require(self.text_length >= least, format!("{name} needs a `limits.text_length` of at least {least}"))?;
            return Ok(Source::Name(announced));
        }
        self.elements.source_among(name, || {
            let derived = self.fields.iter().map(|(derived, _)| derived.field.name.clone());
            derived.chain(AnnouncedName::ALL.map(|name| name.field_name().to_owned())).collect()
        })
    }

    /// A source for the stages that come before the look-ups.
    pub(super) fn element_source(&self, name: &str) -> Result<Source, String> {
        let what = match self.source(name) {
            Ok(Source::Derived(_)) => "an entry of `fields`",
            Ok(Source::Name(_)) => "a name that routers announce",
            _ => return self.elements.source(name),
        };
        Err(format!("`{name}` is {what}, which cannot be used here; name an element of the flows"))
    }

    /// The field whose type decides how this source's values are parsed. An address of either version counts as IPv6.
    pub(super) fn field_of(&self, source: &Source) -> Field {
        let name = self.elements.name_of(source);
        match source {
            Source::Element(field) => field.clone(),
            Source::Address { v6, .. } => Field { name, ..self.elements.field_by_id(*v6) },
            Source::OctetsPerPacket => self.own_element(&name, DataType::Float64, Semantics::Quantity),
            Source::Name(_) => self.own_element(&name, DataType::String, Semantics::Default),
            Source::Derived(derived) => derived.field.clone(),
        }
    }
}
