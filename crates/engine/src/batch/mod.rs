//! A batch of flows in columns, which is what the stages pass on.

mod columns;
mod flows;
mod kind;
mod routing;
mod selection;
mod vector;

pub(crate) use columns::{ColumnContent, ColumnSet, END, OCTETS, STANDARD, START, is_counter};
pub(crate) use flows::{Batch, Column, ColumnId};
pub(crate) use kind::{Fit, IS_V6_WORD, MOST_WORDS, SIGN, ValueKind, float_word, signed_word};
pub(crate) use routing::BatchRoutes;
pub(crate) use selection::Selection;
pub(crate) use vector::{BATCH, Vector};
