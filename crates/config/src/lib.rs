//! The YAML settings, their defaults and their validation.
//!
//! `load` takes a configuration through two steps. First `yaml` reads its text into the types of `file`. Then `resolve`
//! checks them, loads the maps, and produces the types of `rule` and `settings`.

#![forbid(unsafe_code)]

mod config;
mod defaults;
mod elements;
mod error;
mod file;
mod flags;
mod inputs;
mod kafka;
mod literal;
mod load;
mod map;
mod on_stop;
mod outputs;
mod resolve;
mod routes;
mod rule;
mod schema;
mod settings;
mod text;
mod units;
mod yaml;

pub use config::Config;
pub use error::Error;
pub use flowfold_lookup::{Literal, MISS, MOST_KEY_COLUMNS, Map};
pub use inputs::*;
pub use kafka::KafkaProperties;
pub use map::MapSummary;
pub use on_stop::OnStop;
pub use outputs::*;
pub use routes::{RouteCounters, RouteMap};
pub use rule::*;
pub use schema::json_schema;
pub use settings::*;
pub use units::{Size, Span};
