//! Look-up tables by longest prefix, by range of numbers or by text.
//!
//! A [`MapBuilder`] collects typed entries and builds a [`Map`], which never changes afterwards. A table that
//! does change is a [`Trie`], which [`NestedRanges`] give new values.

#![forbid(unsafe_code)]

mod builder;
mod literal;
mod map;
mod ranges;
mod trie;
mod trie_update;
mod tuples;

pub use builder::{AmbiguousKeys, MapBuilder, MapKey, MapValues};
pub use literal::Literal;
pub use map::Map;
pub use ranges::NestedRanges;
pub use trie::{MISS, Trie};
pub use tuples::{MOST_KEY_COLUMNS, TupleKeys};
