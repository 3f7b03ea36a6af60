//! One interval's tables from all shards, on their way out: aggregate combination (RFC 7015, 5.4).

use std::sync::Arc;

use super::rows::{Merge, MergeSource};
use crate::rule::{Aggregation, Dictionary, IntervalId, IntervalTables, SUMMARY_WORDS, Sketches};
use crate::table::{MergeScratch, Pool, Table, TableMerge};
use crate::{Count, Counters};

pub struct ClosedInterval<'a> {
    pub(crate) aggregation: &'a Aggregation,
    pub(crate) start: u64,
    /// For the main table and for each side table, what each shard had.
    /// A main table with sketches has been made one.
    pub(crate) tables: Vec<Vec<Table>>,
    pub(crate) dictionary: Dictionary,
    pub(crate) sketches: Sketches,
    /// These join the rows only in [`Self::merge`], so they are neither taken for traffic nor sent as partial aggregates.
    zero_rows: Option<IntervalTables>,
    pub(super) pool: &'a Arc<Pool>,
    pub(super) counters: &'a Counters,
}

/// Calls `visit` with the combined rows of `tables`, some at a time. Returns how many sums saturated.
pub(crate) fn for_each_part(
    aggregation: &Aggregation,
    table: usize,
    tables: &[Table],
    mut visit: impl FnMut(&mut [u64]),
) -> usize {
    let merge = TableMerge::new(aggregation.sizes[table], aggregation.full_width(table), tables);
    let mut scratch = MergeScratch::default();
    let mut saturated = 0;
    for part in 0..merge.parts() {
        visit(merge.part(part, &mut scratch, |state, other| aggregation.combine(table, state, other, &mut saturated)));
    }
    saturated
}

/// Calls `visit` with what the combined rows of a side table add to their rows' summaries, some at a time, and with the
/// width of each: the row's key, and then the summary.
pub(super) fn for_each_summary(
    aggregation: &Aggregation,
    side: usize,
    tables: &[Table],
    mut visit: impl FnMut(&[u64], usize),
) {
    let (key, size) = (aggregation.sizes[0].key, aggregation.sizes[1 + side]);
    let width = key + SUMMARY_WORDS;
    let mut summaries = Vec::new();
    for_each_part(aggregation, 1 + side, tables, |rows| {
        summaries.resize(rows.len() / size.width() * width, 0);
        for (row, out) in rows.chunks_exact(size.width()).zip(summaries.chunks_exact_mut(width)) {
            let (out_key, summary) = out.split_at_mut(key);
            out_key.iter_mut().zip(row).for_each(|(out, &word)| *out = word);
            summary.copy_from_slice(&aggregation.sides[side].1.summary(&row[size.key..]));
        }
        visit(&summaries, width);
    });
}

impl<'a> ClosedInterval<'a> {
    /// `shards` has what each shard had for one interval of this rule.
    pub fn new(
        aggregation: &'a Aggregation,
        mut shards: Vec<IntervalTables>,
        pool: &'a Arc<Pool>,
        counters: &'a Counters,
    ) -> Self {
        shards.sort_by_key(IntervalTables::bytes);
        let mut largest = shards.pop().unwrap_or_else(|| IntervalTables::new(aggregation, 0, pool, |_| 0));
        let mut tables: Vec<Vec<Table>> = aggregation.sizes.iter().map(|_| Vec::new()).collect();
        for shard in shards {
            largest.dictionary.absorb(shard.dictionary);
            for (index, table) in shard.tables.into_iter().enumerate() {
                if index == 0 && !aggregation.sketches.is_empty() {
                    table.drain(|rows| {
                        counters.add(Count::Saturated, largest.add_rows(aggregation, 0, rows, &shard.sketches))
                    });
                } else {
                    tables[index].push(table);
                }
            }
        }
        let IntervalTables { id, tables: own, dictionary, sketches, .. } = largest;
        tables.iter_mut().zip(own).for_each(|(all, table)| all.push(table));
        Self { aggregation, start: id.start, tables, dictionary, sketches, zero_rows: None, pool, counters }
    }

    /// Gives the interval its rows of zeros. It need have no other tables.
    pub fn with_zero_rows(self, zero_rows: Option<IntervalTables>) -> Self {
        Self { start: zero_rows.as_ref().map_or(self.start, |tables| tables.id.start), zero_rows, ..self }
    }

    fn add_zero_rows(&mut self) {
        let Some(IntervalTables { mut tables, dictionary, .. }) = self.zero_rows.take() else { return };
        self.dictionary.absorb(dictionary);
        let zeros = tables.swap_remove(0);
        if self.aggregation.sketches.is_empty() {
            return self.tables[0].push(zeros);
        }
        let width = zeros.size().width();
        zeros.drain(|rows| self.tables[0][0].update_all(rows, width, |_, _| {}));
    }

    pub(super) fn with_tables(&self, interval: IntervalTables) -> Self {
        Self::new(self.aggregation, vec![interval], self.pool, self.counters)
    }

    pub(super) fn for_each_part(&self, table: usize, visit: impl FnMut(&mut [u64])) -> usize {
        for_each_part(self.aggregation, table, &self.tables[table], visit)
    }

    /// Combines each of `rows` into the table with this index, in the one of `targets` that `target` picks for the row.
    pub(super) fn add_rows(
        &self,
        table: usize,
        rows: &[u64],
        targets: &mut [IntervalTables],
        target: impl Fn(&[u64]) -> usize,
    ) {
        let width = self.aggregation.sizes[table].width();
        let mut saturated = 0;
        let mut routed = vec![Vec::new(); targets.len()];
        for row in rows.chunks_exact(width) {
            routed[target(row)].extend_from_slice(row);
        }
        for (interval, rows) in targets.iter_mut().zip(routed) {
            self.aggregation.table_key.copy_values(&rows, width, &self.dictionary, &mut interval.dictionary);
            saturated += interval.add_rows(self.aggregation, table, &rows, &self.sketches);
        }
        self.counters.add(Count::Saturated, saturated);
    }

    /// Moves the rows that the shards have in the table with this index into the largest of their tables.
    fn take_combined(&mut self, table: usize) -> Table {
        let mut shards = std::mem::take(&mut self.tables[table]);
        shards.sort_by_key(|shard| (shard.bytes(), shard.rows()));
        let mut combined = shards.pop().unwrap_or_else(|| Table::new(self.aggregation.sizes[table], 0, self.pool));
        for shard in shards {
            shard.drain(|rows| {
                self.counters.add(Count::Saturated, self.aggregation.add_rows(table, &mut combined, rows))
            });
        }
        combined
    }

    /// Combines the shards' tables into one set of tables, to be closed later.
    pub fn into_tables(mut self) -> IntervalTables {
        let id = IntervalId { rule: self.aggregation.id, start: self.start };
        let tables = (0..self.tables.len()).map(|table| self.take_combined(table)).collect();
        IntervalTables { id, tables, dictionary: self.dictionary, sketches: self.sketches, log: None, unsaved_flows: 0 }
    }

    /// Adds the summaries of the side tables to their rows.
    pub(super) fn summarise_sides(&mut self) {
        let aggregation = self.aggregation;
        if aggregation.sides.is_empty() {
            return;
        }
        let mut main = self.take_combined(0);
        let mut saturated = 0;
        for (side, &(function, _)) in aggregation.sides.iter().enumerate() {
            let function = &aggregation.functions[function];
            for_each_summary(aggregation, side, &self.tables[1 + side], |summaries, width| {
                main.update_all(summaries, width, |state, summary| {
                    function.combine_own(&mut state[function.offset..], summary, &mut saturated);
                });
            });
        }
        self.counters.add(Count::Saturated, saturated);
        self.tables[0].push(main);
    }

    /// Does what needs all rows at once: summing up the side tables, `having` and `top`. The rest is done part by part.
    pub fn merge(mut self) -> Merge<'a> {
        self.add_zero_rows();
        let source = if self.aggregation.rule.has_remainder() {
            self.keep_largest()
        } else {
            self.summarise_sides();
            MergeSource::Tables(self.tables.swap_remove(0))
        };
        let Self { aggregation, start, dictionary, sketches, counters, .. } = self;
        Merge { aggregation, start, source, dictionary, sketches, counters }
    }
}
