//! The YAML settings, their defaults and their validation.

#![forbid(unsafe_code)]

mod map;
mod rule;
mod settings;
mod units;

pub use map::Map;
pub use rule::*;
pub use settings::*;
pub use units::{Size, Span};
