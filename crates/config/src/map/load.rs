//! Loads a map from wherever its settings say.

use std::path::Path;

use encoding_rs::Encoding;
use flowfold_lookup::Map;
use flowfold_wire::Field;

use super::entries::{MapEntries, MapEntryError, NO_POSITION, check_host_bits};
use super::request::MapRequest;
use super::warnings::MapWarnings;
use super::{delimited, mmdb};
use crate::error::{AtSetting, Error, SettingResult, require};
use crate::text;
use crate::yaml::{NamedItems, ScalarText};

const MAX_FILE_OCTETS: u64 = 1 << 30;

pub(crate) struct MapReading {
    pub map: Map,
    /// Where the keys and values were found.
    pub choices: Vec<String>,
    pub warnings: Vec<Error>,
}

/// Values take the type of `wanted`. Without it, they are numbers if all parse as numbers, and text otherwise.
pub(crate) fn load(request: MapRequest<'_>, wanted: Option<&Field>) -> SettingResult<MapReading> {
    match (&request.spec.file, &request.spec.entries) {
        (Some(path), None) => from_file(path, request, wanted),
        (None, Some(entries)) => from_entries(entries, request, wanted).at("entries"),
        _ => unreachable!("`MapLoader::new` has checked that a map has one source, and `bmp` is not loaded"),
    }
}

fn from_entries(
    entries: &NamedItems<ScalarText>,
    request: MapRequest<'_>,
    wanted: Option<&Field>,
) -> SettingResult<MapReading> {
    let mut map = MapEntries::default();
    let mut warnings = MapWarnings::default();
    for ((text, value), position) in entries.iter().zip(1..) {
        require(!value.is_empty(), "the value is empty").at(text)?;
        let cells: Vec<_> = text.splitn(1 + request.further.len(), ',').map(str::trim).collect();
        require(cells.len() > request.further.len(), "needs a key for each field, with commas between them")
            .at(text)?;
        let mut keys = Vec::new();
        for (kind, cell) in [request.kind].into_iter().chain(request.further).zip(cells) {
            keys.push(kind.parse(cell).at(text)?);
            check_host_bits(cell, &keys[keys.len() - 1], position, &mut warnings);
        }
        map.add_tuple(keys.remove(0), &keys, value, position);
    }
    let map = map.finish(wanted, "entry").or_else(|MapEntryError { position, cause }| {
        let (key, _) = &entries.0[position as usize - 1];
        Err(cause).at(key.as_str())
    })?;
    let warnings = warnings.finish().map(|(_, cause)| Error::new(format!("maps.{}.entries: {cause}", request.name)));
    Ok(MapReading { map, choices: Vec::new(), warnings: warnings.collect() })
}

fn from_file(path: &Path, request: MapRequest<'_>, wanted: Option<&Field>) -> SettingResult<MapReading> {
    let spec = request.spec;
    let in_file = |cause: String| format!("{}: {cause}", path.display());
    let on_line = |error: MapEntryError| match error.position {
        NO_POSITION => in_file(error.cause),
        line => format!("{}:{line}: {}", path.display(), error.cause),
    };
    let bytes = text::read(path, MAX_FILE_OCTETS).map_err(in_file).at("file")?;
    let mut map = MapEntries::default();
    let mut warnings = MapWarnings::default();
    let choices = if mmdb::is_database(&bytes) {
        require(request.kind.is_address(), "a MaxMind database can look up addresses only")?;
        require(request.further.is_empty(), "a MaxMind database can look up one field only")?;
        let for_text = spec.key_column.is_some()
            || spec.extent_column.is_some()
            || spec.value_column.is_some()
            || spec.encoding.is_some();
        require(!for_text, "a MaxMind database has no columns or encoding; choose its value with `field`")?;
        let field = mmdb::read(&bytes, spec.field.as_deref(), &mut map).map_err(in_file)?;
        vec![format!("Values are from the field `{field}`.")]
    } else {
        let cause = "is not a whole MaxMind database".to_owned();
        require(path.extension().is_none_or(|extension| extension != "mmdb"), in_file(cause)).at("file")?;
        require(spec.field.is_none(), "is for MaxMind databases; choose a column with `value_column`").at("field")?;
        let encoding = spec.encoding.as_deref().map(encoding).transpose().at("encoding")?;
        let text = text::decode(&bytes, encoding, path).map_err(in_file).at("file")?;
        drop(bytes);
        delimited::read(&text, request, &mut map, &mut warnings).map_err(on_line)?
    };
    let warnings =
        warnings.finish().map(|(line, cause)| Error { file: Some(path.to_owned()), line: Some(line as usize), cause });
    Ok(MapReading { map: map.finish(wanted, "line").map_err(on_line)?, choices, warnings: warnings.collect() })
}

fn encoding(label: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| format!("`{label}` is not an encoding such as windows-1251, iso-8859-2, shift_jis or gbk"))
}
