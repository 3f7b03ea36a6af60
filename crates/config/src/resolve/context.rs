//! What the settings of a rule can refer to outside the rule.

use std::path::Path;
use std::sync::Arc;

use super::maps::MapLoader;
use crate::DerivedField;
use crate::elements::ElementCatalog;
use crate::file::KeyFile;

/// Each file beside this one adds the methods that resolve its part of a rule.
pub(super) struct RuleContext<'a> {
    pub elements: ElementCatalog,
    /// The entries of `fields` so far, each with its settings.
    pub fields: Vec<(Arc<DerivedField>, &'a KeyFile)>,
    pub maps: MapLoader<'a>,
    /// Relative paths start from this folder.
    pub folder: &'a Path,
    /// The enterprise number of flowfold's own elements.
    pub enterprise: u32,
    /// The setting `limits.text_length`.
    pub text_length: usize,
}
