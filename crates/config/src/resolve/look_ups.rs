//! Resolves a key that is looked up in a map.

use flowfold_lookup::MOST_KEY_COLUMNS;
use flowfold_routes::RouteAttribute;
use flowfold_wire::{DataType, Field, Semantics};

use super::columns::camel_case;
use super::context::RuleContext;
use super::maps::LoadedMap;
use crate::error::{AtSetting, SettingResult, require};
use crate::file::{AttributeFile, KeyFile};
use crate::map::MapKeyKind;
use crate::yaml::ScalarText;
use crate::{AddressOutput, Key, KeyOutput, Literal, Source, Step, literal};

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
        if let Some((name, index)) = self.maps.routes(map)? {
            return self.route_key(written, (name, index), source, steps);
        }
        let cause = "needs a map that is a routing table, from `bmp` or an MRT table dump";
        require(written.attribute.is_none(), cause).at("attribute")?;
        let (fill, target) = self.fill_and_target(written)?;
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

    /// `map` is the routing table's name and index.
    fn route_key(
        &self,
        written: &KeyFile,
        (name, map): (&str, usize),
        source: Source,
        mut steps: Vec<Step>,
    ) -> SettingResult<Key> {
        let field = self.field_of(&source);
        let is_address = field.data_type.is_address() && written.field.0.len() == 1;
        require(is_address, "a routing table looks up one field, which is an address").at("map")?;
        let (attribute, word, data_type) = match written.attribute.unwrap_or(AttributeFile::OriginAs) {
            AttributeFile::OriginAs => (RouteAttribute::OriginAs, "originAs", DataType::Unsigned32),
            AttributeFile::NeighborAs => (RouteAttribute::NeighborAs, "neighborAs", DataType::Unsigned32),
            AttributeFile::Prefix => (RouteAttribute::Prefix, "prefix", DataType::String),
            AttributeFile::NextHop => (RouteAttribute::NextHop, "nextHop", DataType::Ipv6Address),
            AttributeFile::AsPath => (RouteAttribute::AsPath, "asPath", DataType::String),
            AttributeFile::Communities => (RouteAttribute::Communities, "communities", DataType::String),
        };
        let default_name = camel_case(&format!("{word}Of"), &field.name);
        let step = |fill| Step::Route { name: name.to_owned(), map, attribute, fill };
        if attribute == RouteAttribute::NextHop {
            require(written.fill.is_none(), "applies to numbers only").at("fill")?;
            steps.push(step(None));
            return self.next_hop_key(written, &default_name, source, steps);
        }
        let (fill, target) = self.fill_and_target(written)?;
        let unrenamed = self.own_element(&default_name, data_type, Semantics::Identifier);
        let output = self.renamed(unrenamed, written.name.as_deref())?;
        let fits = |target: Field| data_type == DataType::String || target.data_type.length() >= data_type.length();
        require(
            target.is_none_or(fits) && (fill.is_none() || data_type.is_unsigned()),
            "needs an AS, and an element that holds one",
        )
        .at("fill")?;
        let output = fill.clone().map_or(Ok(output), |filled| self.renamed(filled, written.name.as_deref()))?;
        steps.push(step(fill));
        Ok(Key { source, steps, default: self.key_default(written, &output)?, output: KeyOutput::Field(output) })
    }

    /// A next hop may be of either IP version, whichever the flow's is.
    fn next_hop_key(
        &self,
        written: &KeyFile,
        default_name: &str,
        source: Source,
        steps: Vec<Step>,
    ) -> SettingResult<Key> {
        let name = written.name.as_deref().map_or(default_name, str::trim);
        let either = name.to_ascii_lowercase().replace("ipv4", "ip").replace("ipv6", "ip");
        if let Some((v4, _)) = self.elements.field(name).and(self.elements.address_pair(&either)) {
            let either = v4.name.replace("IPv4", "IP");
            return Err(format!("a next hop may be of either IP version; did you mean `{either}`?")).at("as");
        }
        let own = |data_type| self.renamed(self.own_element(name, data_type, Semantics::Default), Some(name));
        let (v4, v6) = match self.elements.address_pair(name) {
            Some(pair) => pair,
            None => (own(DataType::Ipv4Address)?, own(DataType::Ipv6Address)?),
        };
        let default = self.key_default(written, &v6)?;
        let [v4, v6] = [v4, v6].map(|address| Some(AddressOutput { address, prefix_length: None }));
        Ok(Key { source, steps, default, output: KeyOutput::Address { v4, v6 } })
    }

    /// The element that the key fills, and the element whose type its values have.
    fn fill_and_target(&self, written: &KeyFile) -> SettingResult<(Option<Field>, Option<Field>)> {
        let named = written.name.as_deref().and_then(|name| self.elements.field(name.trim()));
        let fill = self.fill(written.fill.as_ref(), named.as_ref()).at("fill")?;
        // The key has the type of the element that it fills, even if `as` names a wider one.
        let target = fill.clone().or(named);
        if let Some(target) = &target {
            let holds = target.data_type.is_unsigned() || target.data_type == DataType::String;
            require(holds, format!("maps give numbers or text, and {} is {}", target.name, target.data_type.name()))
                .at("as")?;
        }
        Ok((fill, target))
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
