//! What options records announce about flows: sampling rates, boot times and active timeouts.
//!
//! An exporter's `table` holds its announcements, each with its `scope`. For each template, an `index` finds the one
//! that applies to a record.

mod index;
mod scope;
mod table;

pub(crate) use index::{Applies, ScopeIndex};
pub(super) use index::{FlowSource, ScopeKey};
pub(super) use scope::{EXPORTER_ADDRESSES, Scope};
pub(super) use table::{Announced, Announcement, AnnouncementTable, Announcements, Subject};
