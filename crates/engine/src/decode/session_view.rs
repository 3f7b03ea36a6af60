//! One shard's copy of what a session and its exporter have announced.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use flowfold_config::Device;
use flowfold_wire::Template;

use super::announce::Announcements;
use super::bound_template::BoundTemplate;
use super::data_set::{DataSets, SessionSnapshot};
use super::session::Session;
use super::template::CompiledTemplate;

/// Binding a template costs one unit for each of its exporter's announcements. So that no exporter can keep a shard
/// busy with that, a session earns units by its messages and by time. In debt it takes up no further changes, and deep
/// in debt it makes no indexes.
const MOST_CREDIT: i64 = 1 << 16;
const MOST_DEBT: i64 = 1 << 19;
const CREDIT_A_MESSAGE: i64 = 16;
const CREDIT_A_MILLISECOND: i64 = 64;

pub(super) struct SessionView {
    /// The session's and the exporter's revision when they were copied.
    revisions: (u64, u64),
    names_revision: u64,
    pub(super) snapshot: Arc<SessionSnapshot>,
    announcements: Announcements,
    /// The templates that have been used since they or the announcements last changed, by rising id.
    pub(super) bound: Vec<Arc<BoundTemplate>>,
    credit: i64,
    credited_at: u64,
}

impl SessionView {
    pub(super) fn new(session: &Session, device: Device) -> Self {
        let notes = session.exporter.notes.clone();
        let names_revision = session.exporter.names_revision.load(Acquire);
        let names = session.exporter.names.snapshot();
        let snapshot =
            Arc::new(SessionSnapshot { origin: session.key.origin, device, metadata: Arc::default(), notes, names });
        Self {
            revisions: (0, 0),
            names_revision,
            snapshot,
            announcements: Announcements::default(),
            bound: Vec::new(),
            credit: MOST_CREDIT,
            credited_at: 0,
        }
    }

    #[inline(always)]
    pub(super) fn earn(&mut self, now: u64, messages: i64) {
        let millis = now.saturating_sub(std::mem::replace(&mut self.credited_at, now)).min(u32::MAX.into()) as i64;
        self.credit = MOST_CREDIT.min(self.credit + messages * CREDIT_A_MESSAGE + millis * CREDIT_A_MILLISECOND);
    }

    pub(super) fn forgive_debt(&mut self) {
        self.credit = self.credit.max(0);
    }

    /// Returns whether anything but names had changed.
    #[inline(always)]
    pub(super) fn refresh(&mut self, session: &Session, sets: &mut DataSets<'_>) -> bool {
        let revisions = (session.revision.load(Acquire), session.exporter.revision.load(Acquire));
        let revisions = (revisions.0, if self.credit < 0 { self.revisions.1 } else { revisions.1 });
        let has_changed = revisions != self.revisions;
        if has_changed {
            self.copy_changes(session, revisions, sets);
        }
        if session.exporter.names_revision.load(Acquire) != self.names_revision {
            self.copy_names(session);
        }
        has_changed
    }

    #[cold]
    fn copy_names(&mut self, session: &Session) {
        self.names_revision = session.exporter.names_revision.load(Acquire);
        Arc::make_mut(&mut self.snapshot).names = session.exporter.names.snapshot();
    }

    #[cold]
    fn copy_changes(&mut self, session: &Session, revisions: (u64, u64), sets: &mut DataSets<'_>) {
        if revisions.0 != self.revisions.0 {
            let metadata = session.state.lock().metadata.clone();
            self.bound
                .retain(|bound| metadata.templates.get(&bound.id).is_some_and(|now| Arc::ptr_eq(now, &bound.template)));
            let new = Arc::new(SessionSnapshot { metadata, ..SessionSnapshot::clone(&self.snapshot) });
            sets.note_outdated(&self.snapshot, &new);
            self.snapshot = new;
        }
        if revisions.1 != self.revisions.1 {
            self.announcements = session.exporter.with_announcements(|table| table.published());
            self.bound.clear();
        }
        self.revisions = revisions;
    }

    /// The place in `bound` of the template with this id, if the session has one.
    #[inline(always)]
    pub(super) fn find(&mut self, session: &Session, id: u16) -> Option<usize> {
        match self.bound.binary_search_by_key(&id, |bound| bound.id) {
            Ok(at) if !self.bound[at].is_refused => Some(at),
            place => self.add(session, id, place),
        }
    }

    #[cold]
    fn add(&mut self, session: &Session, id: u16, place: Result<usize, usize>) -> Option<usize> {
        let fixed = || Some(Arc::new(CompiledTemplate::new(Template::fixed(session.key.version)?)));
        let template = self.snapshot.metadata.templates.get(&id).cloned().or_else(fixed)?;
        let bound = self.bind_anew(session, id, &template);
        match place {
            Ok(at) => self.bound[at] = bound,
            Err(at) => self.bound.insert(at, bound),
        }
        Some(place.unwrap_or_else(|at| at))
    }

    /// As [`Self::find`], for a template that the decoder has made for sFlow.
    #[inline(always)]
    pub(super) fn find_or_bind(&mut self, session: &Session, id: u16, template: &Arc<CompiledTemplate>) -> usize {
        /// These templates count against no quota.
        const MOST_BOUND: usize = 32;
        self.bound.binary_search_by_key(&id, |bound| bound.id).unwrap_or_else(|mut at| {
            if self.bound.len() == MOST_BOUND {
                self.bound.clear();
                at = 0;
            }
            let bound = BoundTemplate::new(session.key, id, template, &self.announcements, &self.snapshot.device, None);
            self.bound.insert(at, Arc::new(bound));
            at
        })
    }

    /// Binds a template to the present announcements, even if its id has since been given to another.
    pub(super) fn bind(&mut self, session: &Session, id: u16, template: &Arc<CompiledTemplate>) -> Arc<BoundTemplate> {
        let current = self.find(session, id).map(|at| &self.bound[at]);
        let same = current.filter(|bound| bound.template.digest == template.digest).cloned();
        same.unwrap_or_else(|| self.bind_anew(session, id, template))
    }

    fn bind_anew(&mut self, session: &Session, id: u16, template: &Arc<CompiledTemplate>) -> Arc<BoundTemplate> {
        let quota = (self.credit > -MOST_DEBT).then_some(&session.exporter.indexes);
        let bound = BoundTemplate::new(session.key, id, template, &self.announcements, &self.snapshot.device, quota);
        if !bound.is_refused && template.definition.scope.is_none() {
            self.credit -= self.announcements.len() as i64;
        }
        Arc::new(bound)
    }
}
