//! Resolves a key that is looked up in a map.

use flowfold_lookup::MOST_KEY_COLUMNS;
use flowfold_wire::{DataType, Field, Semantics};

use super::columns::camel_case;
use super::context::RuleContext;
use super::maps::LoadedMap;
use crate::error::{AtSetting, SettingResult, require};
use crate::file::KeyFile;
use crate::map::MapKeyKind;
use crate::yaml::ScalarText;
use crate::{Key, KeyOutput, Literal, Source, Step, literal};

impl RuleContext<'_> {
    /// `steps` are those before the look-up.
    pub(super) fn mapped_key(
        &self,
        written: &KeyFile,
        map: &str,
        source: Source,
        mut steps: Vec<Step>,
    ) -> SettingResult<Key> {
        let field = self.field_of(&source);
        let names = &written.field.0;
        require(names.len() <= MOST_KEY_COLUMNS, format!("a map takes {MOST_KEY_COLUMNS} fields at most"))
            .at("field")?;
        require(
            names.len() == 1 || steps.is_empty(),
            "several fields are looked up as they are; reduce one in `fields` first",
        )
        .at("field")?;
        let further = names[1..].iter().map(|name| self.source(name)).collect::<Result<Vec<_>, _>>().at("field")?;
        let kinds = [&source].into_iter().chain(&further).map(|source| match self.field_of(source) {
            Field { name, data_type, .. } if data_type.is_signed() || data_type.is_float() => {
                Err(format!("cannot look up {name}, which is {}", data_type.name()))
            }
            field => Ok(MapKeyKind::of(&field)),
        });
        let kinds = kinds.collect::<Result<Vec<_>, _>>().at("map")?;
        let named = written.name.as_deref().and_then(|name| self.elements.field(name.trim()));
        let fill = self.fill(written.fill.as_ref(), named.as_ref()).at("fill")?;
        // The key has the type of the element that it fills, even if `as` names a wider one.
        let target = fill.clone().or(named);
        if let Some(target) = &target {
            let holds = target.data_type.is_unsigned() || target.data_type == DataType::String;
            require(holds, format!("maps give numbers or text, and {} is {}", target.name, target.data_type.name()))
                .at("as")?;
        }
        let text_default = written.default.as_ref().is_some_and(|text| literal::number_or_asn(text).is_none());
        let LoadedMap { name, map, value_type } = self.maps.get(map, &kinds, target.as_ref(), text_default)?;
        let longest =
            map.values().iter().map(|value| if let Literal::Bytes(text) = value { text.len() } else { 0 }).max();
        let cause = format!("has a value longer than `limits.text_length`, {} octets", self.text_length);
        require(longest.unwrap_or(0) <= self.text_length, cause).at("map")?;

        let unrenamed = target.unwrap_or_else(|| {
            self.own_element(&camel_case(&format!("{name}Of"), &field.name), value_type, Semantics::Identifier)
        });
        let default = self.key_default(written, &unrenamed)?;
        steps.push(Step::Map { name: name.to_owned(), map, further, fill });
        Ok(Key { source, steps, default, output: KeyOutput::Field(self.renamed(unrenamed, written.name.as_deref())?) })
    }

    /// Resolves `fill`: the element whose value in the flow takes precedence over the map, unless it is zero.
    fn fill(&self, written: Option<&ScalarText>, named: Option<&Field>) -> Result<Option<Field>, String> {
        let Some(written) = written else { return Ok(None) };
        let field = match literal::boolean(written) {
            Some(false) => return Ok(None),
            Some(true) => named.cloned().ok_or("`fill: true` needs an element in `as`; or name the element here")?,
            None => self.field_of(&self.elements.source(written)?),
        };
        require(
            field.data_type.is_unsigned(),
            format!("needs an element that is a number, which {} is not", field.name),
        )?;
        Ok(Some(field))
    }
}
