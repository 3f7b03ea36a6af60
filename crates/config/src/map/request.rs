//! What a rule's key asks of a map.

use super::key::MapKeyKind;
use crate::file::MapFile;

#[derive(Clone, Copy)]
pub(crate) struct MapRequest<'a> {
    /// The map's name, which may head the column of its values.
    pub name: &'a str,
    pub spec: &'a MapFile,
    pub kind: &'a MapKeyKind,
    /// The kinds of the key's columns after the first.
    pub further: &'a [MapKeyKind],
}
