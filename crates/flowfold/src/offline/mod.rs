//! The engine over files: what `aggregate` and `dump` are made of.

mod aggregate;
mod crew;
mod feed;
mod files;

pub(crate) use aggregate::aggregate;
pub(crate) use feed::Feed;
pub(crate) use files::FileArgs;
