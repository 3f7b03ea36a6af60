//! The names that exporters announce for their interfaces, VRFs and applications.

mod key;
mod known;
mod reference;
mod store;
mod table;

pub(crate) use key::{NameKind, NameScopeFields, name_text};
pub(crate) use known::{FoundName, KnownNames};
pub(crate) use reference::NameReference;
pub(super) use table::{ExporterNames, NameChange, NameTable};
