//! The YAML settings, their defaults and their validation.
//!
//! `yaml` reads text into the types of `file`, which `resolve` turns into those of `rule` and `settings`.

#![forbid(unsafe_code)]

mod config;
mod error;
mod file;
mod flags;
mod inputs;
mod literal;
mod map;
mod outputs;
mod resolve;
mod rule;
mod settings;
mod text;
mod units;
mod yaml;

pub use config::{Config, Workers};
pub use error::Error;
pub use file::json_schema;
pub use inputs::*;
pub use map::Map;
pub use outputs::*;
pub use rule::*;
pub use settings::*;
pub use units::{Size, Span};
