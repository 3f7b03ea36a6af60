//! Routing tables from BMP sessions (RFC 7854) and from MRT dumps (RFC 6396).
//!
//! A [`BmpStation`] keeps each router's routes, and puts the best of them into [`PublishedRoutes`], from which shards
//! take snapshots without a lock. [`read_mrt`] makes one [`RouteTable`] of a file.

#![forbid(unsafe_code)]

mod bgp;
mod bmp;
mod mrt;
mod octets;
mod path;
mod prefix;
mod published;
mod rib;
mod table;
mod table_writer;

pub use bmp::{BmpReport, BmpRouterReport, BmpSettings, BmpStation, Fallback, parse_distinguisher};
pub use flowfold_lookup::MISS;
pub use mrt::{MrtReading, is_mrt, read_mrt, read_mrt_from};
pub use published::{PublishedRoutes, RouteTables};
pub use table::{RouteAttribute, RouteTable};
