//! Resolves a rule's `keys`: what is read, how it is reduced or replaced, and how it is written.

use std::ops::RangeInclusive;
use std::path::Path;

use flowfold_wire::{DataType, Field, Semantics};
use ipnet::IpNet;

use super::context::RuleContext;
use super::patterns;
use crate::error::{AtSetting, SettingResult, convert_each, in_range, require};
use crate::file::{AnonymizeFile, KeyFile, MaskFile};
use crate::yaml::ScalarText;
use crate::{AddressOutput, Key, KeyOutput, Literal, Secret, Source, Step, literal, text};

const IPV4_BITS: u8 = 32;
const IPV6_BITS: u8 = 128;
const MAX_KEY_FILE_OCTETS: u64 = 4096;

/// The prefix length to keep for each IP version. `None` keeps the whole address.
#[derive(Clone, Copy, Default)]
struct MaskLengths {
    v4: Option<u8>,
    v6: Option<u8>,
}

impl RuleContext<'_> {
    pub(super) fn key(&self, written: &KeyFile) -> SettingResult<Key> {
        if let Some(settings) = self.settings_of_field(written) {
            return self.key(&settings);
        }
        let name = match &written.field.0[..] {
            [] => return Err("needs an element").at("field"),
            [_, _, ..] if written.map.is_none() => return Err("has several elements, which need a `map`").at("field"),
            [first, ..] => first,
        };
        let (name, appended) = split_mask(name)?;
        let source = self.source(name).at("field")?;
        let field = self.field_of(&source);
        require(appended.is_none() || written.mask.is_none(), "the field already has a mask").at("mask")?;
        let mask = appended.as_ref().or(written.mask.as_deref());
        let lengths = mask.map(|mask| lengths(mask, &source, &field)).transpose().at("mask")?;

        let mut steps = Vec::new();
        if let Some(anonymize) = &written.anonymize {
            require(field.data_type.is_address(), format!("{} is not an address", field.name)).at("anonymize")?;
            require(written.map.is_none(), "cannot be combined with `map`, which replaces the address")
                .at("anonymize")?;
            steps.push(Step::Anonymize(secret(anonymize, self.folder).at("anonymize")?));
        }
        if let Some(MaskLengths { v4, v6 }) = lengths {
            steps.push(Step::Mask { v4: v4.unwrap_or(IPV4_BITS), v6: v6.unwrap_or(IPV6_BITS) });
        }
        steps.extend(number_steps(written, &field)?);

        if let Some(map) = &written.map {
            return self.mapped_key(written, map, source, steps);
        }
        require(written.fill.is_none(), "needs `map`").at("fill")?;
        require(written.attribute.is_none(), "needs `map`").at("attribute")?;
        if field.data_type.is_address() {
            return self.address_key(written, source, steps, lengths.unwrap_or_default());
        }
        // A number that is both reduced and renamed no longer means what its element does, so it gets a new element.
        let reduced = !steps.is_empty() && written.name.is_some();
        let unrenamed =
            if reduced { self.own_element(&field.name, field.data_type, Semantics::Identifier) } else { field.clone() };
        let output = self.renamed(unrenamed, written.name.as_deref())?;
        let default = self.key_default(written, &field)?;
        Ok(Key { source, steps, default, output: KeyOutput::Field(output) })
    }

    pub(super) fn key_default(&self, written: &KeyFile, field: &Field) -> SettingResult<Option<Literal>> {
        let default = written.default.as_ref().map(|text| literal::parse(field, &text.0)).transpose().at("default")?;
        let too_long = matches!(&default, Some(Literal::Bytes(bytes)) if bytes.len() > self.text_length);
        require(!too_long, format!("is longer than `limits.text_length`, {} octets", self.text_length))
            .at("default")?;
        Ok(default)
    }

    fn address_key(
        &self,
        written: &KeyFile,
        source: Source,
        steps: Vec<Step>,
        lengths: MaskLengths,
    ) -> SettingResult<Key> {
        let field = self.field_of(&source);
        let name = written.name.as_deref();
        let pair = name.and_then(|name| self.elements.address_pair(name));
        let (v4, v6) = match &source {
            Source::Address { v4, v6 } => (Some(self.elements.field_by_id(*v4)), Some(self.elements.field_by_id(*v6))),
            Source::Derived(derived) if let KeyOutput::Address { v4, v6 } = &derived.key.output => {
                (v4.as_ref().map(|v4| v4.address.clone()), v6.as_ref().map(|v6| v6.address.clone()))
            }
            _ if field.data_type == DataType::Ipv4Address => (Some(field.clone()), None),
            _ => (None, Some(field.clone())),
        };
        let output = |unrenamed: Field, paired: Option<Field>, length: Option<u8>| -> SettingResult<AddressOutput> {
            let address = paired.map_or_else(|| self.renamed(unrenamed, name), Ok)?;
            Ok(AddressOutput { prefix_length: length.map(|length| (self.prefix_length_of(&address), length)), address })
        };
        let (paired_v4, paired_v6) = pair.unzip();
        let v4 = v4.map(|unrenamed| output(unrenamed, paired_v4, lengths.v4)).transpose()?;
        let v6 = v6.map(|unrenamed| output(unrenamed, paired_v6, lengths.v6)).transpose()?;

        let mut default = self.key_default(written, &field)?;
        if let Some(Literal::Address(address)) = &mut default {
            let (version, length) = if address.is_ipv4() { (&v4, lengths.v4) } else { (&v6, lengths.v6) };
            require(version.is_some(), format!("{address} is not of the IP version of {}", field.name))
                .at("default")?;
            *address =
                length.and_then(|length| IpNet::new(*address, length).ok()).map_or(*address, |net| net.network());
        }
        Ok(Key { source, steps, default, output: KeyOutput::Address { v4, v6 } })
    }

    fn prefix_length_of(&self, address: &Field) -> Field {
        let named_after = |name: &str| {
            let stem = name.strip_suffix("Address").or(name.strip_suffix("Prefix")).unwrap_or(name);
            format!("{stem}PrefixLength")
        };
        let name = named_after(&address.name);
        match self.elements.field(&named_after(&self.elements.field_by_id(address.element).name)) {
            Some(known) if known.data_type == DataType::Unsigned8 => Field { name, ..known },
            _ => self.own_element(&name, DataType::Unsigned8, Semantics::Quantity),
        }
    }
}

/// Splits `/24` or `/24/48` off a name. The slash of `PEN/ID` belongs to the name.
fn split_mask(text: &str) -> Result<(&str, Option<MaskFile>), String> {
    let slashes_in_name = usize::from(text.starts_with(|c: char| c.is_ascii_digit()));
    let Some((at, _)) = text.match_indices('/').nth(slashes_in_name) else { return Ok((text, None)) };
    let lengths: Option<Vec<u8>> = text[at + 1..].split('/').map(|length| length.trim().parse().ok()).collect();
    let mask = match lengths.as_deref() {
        Some(&[length]) => MaskFile { length: Some(length), ..MaskFile::default() },
        Some(&[v4, v6]) => MaskFile { length: None, v4: Some(v4), v6: Some(v6) },
        _ => {
            return Err(format!(
                "`{text}` is not a field with a mask, such as sourceIPv4Address/24 or sourceIPAddress/24/48"
            ));
        }
    };
    Ok((&text[..at], Some(mask)))
}

fn lengths(mask: &MaskFile, source: &Source, field: &Field) -> Result<MaskLengths, String> {
    let name = &field.name;
    let (v4, v6) = match (source.data_type(), mask.length, mask.v4, mask.v6) {
        (Some(data_type), ..) if !data_type.is_address() => {
            return Err(format!("{name} is not an address; numbers take `bits`, `bucket` or `ranges`"));
        }
        (_, None, None, None) => return Err("needs a prefix length".to_owned()),
        (_, None, v4, v6) => (v4, v6),
        (Some(DataType::Ipv4Address), length, None, None) => (length, None),
        (Some(_), length, None, None) => (None, length),
        _ => return Err(format!("needs a length for each IP version: `{{ v4: 24, v6: 48 }}`, or {name}/24/48")),
    };
    let applies = match source.data_type() {
        Some(DataType::Ipv4Address) => v4.is_some(),
        Some(_) => v6.is_some(),
        None => true,
    };
    require(applies, format!("has no length for the IP version of {name}"))?;
    if source.data_type().is_none() && v4.is_some() != v6.is_some() {
        let (version, whole) = if v4.is_some() { (6, IPV6_BITS) } else { (4, IPV4_BITS) };
        tracing::warn!(
            "the mask of {name} has no `v{version}`, so IPv{version} addresses stay whole; `v{version}: {whole}` says so"
        );
    }
    Ok(MaskLengths {
        v4: v4.map(|length| in_range(length, 0, IPV4_BITS)).transpose()?,
        v6: v6.map(|length| in_range(length, 0, IPV6_BITS)).transpose()?,
    })
}

fn number_steps(written: &KeyFile, field: &Field) -> SettingResult<Vec<Step>> {
    let needs_number = || {
        require(
            field.data_type.is_unsigned(),
            format!("needs an unsigned number, and {} is {}", field.name, field.data_type.name()),
        )
    };
    let mut steps = Vec::new();
    if let Some(bits) = &written.bits {
        let bits = patterns::flags(field, bits).at("bits")?;
        require(bits != 0, "names no bits").at("bits")?;
        steps.push(Step::Bits(bits));
    }
    if let Some(size) = written.bucket {
        needs_number().at("bucket")?;
        in_range(size, 1, u64::MAX).at("bucket")?;
        require(written.ranges.is_none(), "cannot be combined with `ranges`").at("bucket")?;
        steps.push(Step::Bucket(size));
    }
    if let Some(texts) = &written.ranges {
        needs_number().at("ranges")?;
        steps.push(Step::Ranges(ranges(texts, field).at("ranges")?));
    }
    Ok(steps)
}

fn ranges(texts: &[ScalarText], field: &Field) -> SettingResult<Vec<RangeInclusive<u64>>> {
    let mut ranges = convert_each(texts, |text| match text.strip_suffix('-').or(text.strip_suffix("..")) {
        Some(first) => literal::unsigned(field, first).map(|first| first..=u64::MAX),
        None => literal::range(text, |one| literal::unsigned(field, one)),
    })?;
    require(!ranges.is_empty(), "needs at least one range, such as 1024-65535")?;
    ranges.sort_by_key(|range| *range.start());
    match ranges.windows(2).find(|pair| pair[0].end() >= pair[1].start()) {
        Some(pair) => Err(format!("{} is in two ranges", pair[1].start()).into()),
        None => Ok(ranges),
    }
}

/// No message here may quote the key.
fn secret(written: &AnonymizeFile, folder: &Path) -> SettingResult<Secret> {
    let from_hex = |text: &str| literal::octets(text.trim())?.try_into().ok().map(Secret);
    match (&written.key, &written.key_file) {
        (Some(hex), None) => {
            from_hex(hex).ok_or("must be 64 hexadecimal digits in quotes; `openssl rand -hex 32` makes them").at("key")
        }
        (None, Some(path)) => {
            let path = folder.join(path);
            let bytes = text::read(&path, MAX_KEY_FILE_OCTETS)
                .map_err(|cause| format!("{}: {cause}", path.display()))
                .at("key_file")?;
            let raw = |bytes: &[u8]| bytes.try_into().ok().map(Secret);
            let hex = || from_hex(&text::decode(&bytes, None, &path).ok()?);
            let secret = raw(&bytes).or_else(|| raw(bytes.trim_ascii_end())).or_else(hex);
            secret
                .ok_or_else(|| format!("{} must hold 32 octets or 64 hexadecimal digits", path.display()))
                .at("key_file")
        }
        _ => Err("needs either `key_file` or `key`".into()),
    }
}
