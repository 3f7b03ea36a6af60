//! The BMP station (RFC 7854, with RFC 8671 and RFC 9069).

mod listener;
mod monitoring;
mod peers;
mod registry;
mod report;
mod router;
mod saved;
mod session;
mod settings;
mod shared;
mod station;

pub use report::{BmpReport, BmpRouterReport};
pub use settings::{BmpSettings, Fallback, parse_distinguisher};
pub use station::BmpStation;
