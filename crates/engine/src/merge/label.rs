//! Gives rows the names that were not known when their flows came, which their keys have placeholders for.

use flowfold_config::{Interval, Key, Literal};
use foldhash::{HashMap, HashMapExt};

use super::closed::ClosedInterval;
use crate::Count;
use crate::decode::{FoundName, NameReference, SessionTable};
use crate::rule::IntervalTables;
use crate::table::digest;

/// What a placeholder is replaced by.
struct FinalText {
    digest: [u64; 2],
    is_name: bool,
}

/// The labels of one key, by their placeholders' digests.
struct KeyLabels {
    /// Where rows have the key's digest.
    word: usize,
    labels: HashMap<[u64; 2], FinalText>,
}

/// Which placeholders are replaced.
#[derive(Clone, Copy, PartialEq)]
enum Labelling {
    /// Those whose own domain has announced a name, which nothing can improve on.
    Certain,
    All,
}

impl ClosedInterval<'_> {
    /// Replaces each placeholder by its name, or else by the key's default, or else by its number. Rows whose keys then
    /// are equal become one.
    pub fn label(self, sessions: &SessionTable) -> Self {
        self.replace_placeholders(sessions, Labelling::All).0
    }

    /// [`Self::label`] and then [`Self::compose`], but the rows that are held back go on waiting for their names.
    pub fn label_and_compose(self, sessions: &SessionTable, now: Option<u64>) -> (Self, Option<IntervalTables>) {
        if now.is_none() || !matches!(self.aggregation.rule.interval, Interval::Compose { .. }) {
            return self.label(sessions).compose(now);
        }
        let (finished, held_back) = self.replace_placeholders(sessions, Labelling::Certain).0.compose(now);
        match finished.replace_placeholders(sessions, Labelling::All) {
            (finished, true) => (finished.compose(None).0, held_back),
            (finished, false) => (finished, held_back),
        }
    }

    /// Also returns whether there were any to replace. No row is touched otherwise.
    fn replace_placeholders(mut self, sessions: &SessionTable, labelling: Labelling) -> (Self, bool) {
        let (aggregation, pool, counters) = (self.aggregation, self.pool, self.counters);
        let labelled = aggregation.rule.keys.iter().enumerate().filter(|(_, key)| key.label().is_some());
        let keys: Vec<_> =
            labelled.filter_map(|(index, key)| self.find_labels(index, key, sessions, labelling)).collect();
        if keys.is_empty() {
            return (self, false);
        }
        // Rows that get all their names go to `moved[0]`, and the others to `moved[1]`.
        let mut moved = [0, 1].map(|_| IntervalTables::new(aggregation, self.start, pool, |_| 0));
        for index in 0..self.tables.len() {
            let mut tables = std::mem::take(&mut self.tables[index]);
            for table in &mut tables {
                let has_placeholder = |row: &[u64]| keys.iter().any(|key| key.label_of(row).is_some());
                table.extract(has_placeholder, |rows| self.move_rows(index, rows, &keys, &mut moved));
            }
            self.tables[index] = tables;
        }
        counters.add(Count::UnnamedRows, moved[1].rows());
        if !aggregation.sketches.is_empty() {
            let all = moved.into_iter().chain([self.into_tables()]).collect();
            return (Self::new(aggregation, all, pool, counters), true);
        }
        // The merge combines these with the rows that had their names already, as it does another shard's.
        for interval in moved {
            self.tables.iter_mut().zip(interval.tables).for_each(|(all, table)| all.push(table));
        }
        (self, true)
    }

    fn move_rows(&self, table: usize, rows: &mut [u64], keys: &[KeyLabels], moved: &mut [IntervalTables; 2]) {
        let mut routed = [Vec::new(), Vec::new()];
        for row in rows.chunks_exact_mut(self.aggregation.sizes[table].width()) {
            let is_named = keys.iter().fold(true, |is_named, key| key.apply(row) & is_named);
            routed[usize::from(!is_named)].extend_from_slice(row);
        }
        for (interval, rows) in moved.iter_mut().zip(routed) {
            self.counters.add(Count::Saturated, interval.add_rows(self.aggregation, table, &rows, &self.sketches));
        }
    }

    /// Adds the labels of the key with this index to the dictionary. Returns `None` if it needs none.
    fn find_labels(
        &mut self,
        index: usize,
        key: &Key,
        sessions: &SessionTable,
        labelling: Labelling,
    ) -> Option<KeyLabels> {
        let (table, word) = self.aggregation.table_key.place_of_digest(index)?;
        let kind = self.aggregation.packing.keys[index].0;
        let mut snapshots = HashMap::new();
        let mut labels = HashMap::new();
        let mut entries = Vec::new();
        let mut buffer = Default::default();
        self.dictionary.for_each(table, |placeholder, value| {
            let Some(NameReference { exporter, key: named }) =
                NameReference::from_placeholder(kind.bytes(|at| value[at], &mut buffer))
            else {
                return;
            };
            let found = snapshots.entry(exporter).or_insert_with(|| sessions.names_of(exporter)).find(named);
            let text = |text: &str| kind.literal(&Literal::Bytes(text.as_bytes().into()));
            let words = match (found, &key.default) {
                (Some(FoundName::Exact(name)), _) => text(name),
                _ if labelling == Labelling::Certain => return,
                (Some(FoundName::Borrowed(name)), _) => {
                    self.counters.add(Count::BorrowedNames, 1);
                    text(name)
                }
                (None, Some(default)) => kind.literal(default),
                (None, None) => text(&named.kind.number_as_text(named.number)),
            };
            let label = FinalText { digest: digest(&words), is_name: found.is_some() };
            entries.extend(label.digest.iter().chain(&words));
            labels.insert([placeholder[0], placeholder[1]], label);
        });
        self.dictionary.add(table, &entries);
        (!labels.is_empty()).then_some(KeyLabels { word, labels })
    }
}

impl KeyLabels {
    fn label_of(&self, row: &[u64]) -> Option<&FinalText> {
        self.labels.get(&[row[self.word], row[self.word + 1]])
    }

    /// Returns false if the row's name never came.
    fn apply(&self, row: &mut [u64]) -> bool {
        self.label_of(row).is_none_or(|label| {
            row[self.word..][..2].copy_from_slice(&label.digest);
            label.is_name
        })
    }
}
