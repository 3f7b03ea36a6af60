//! Gives an interval's combined rows, a part at a time.

use crate::rule::{Aggregation, Dictionary, Sketches};
use crate::table::{MergeScratch, Table, TableMerge};
use crate::{Count, Counters};

/// The most words in one part of ranked rows, unless a single row has more.
const RANKED_PART_WORDS: usize = 16 << 10;

pub(super) enum MergeSource {
    Tables(Vec<Table>),
    Ranked(RankedRows),
}

/// What `having` and `top` have made of an interval.
#[derive(Default)]
pub(super) struct RankedRows {
    /// The rows that are kept, as a table has them, and the order of their places.
    pub(super) kept: Vec<u64>,
    pub(super) order: Vec<usize>,
    /// The rows that stand for the others, as they are exported, and how many rows each stands for.
    pub(super) remainders: Vec<u64>,
    pub(super) remainder_counts: Vec<u64>,
}

/// The merge of one interval. Unless it is ranked, its parts can be merged in any order, by any number of threads.
pub struct Merge<'a> {
    pub(super) aggregation: &'a Aggregation,
    pub(super) start: u64,
    pub(super) source: MergeSource,
    pub(super) dictionary: Dictionary,
    pub(super) sketches: Sketches,
    pub(super) counters: &'a Counters,
}

/// Rows that are complete: each key is there once, in its full form, with the flows of all shards.
pub struct MergedRows<'a> {
    pub(crate) aggregation: &'a Aggregation,
    /// The rows' words, one row after the other.
    pub(crate) words: &'a [u64],
    /// Whether the rows are ordered by size, and must stay so.
    pub(crate) is_ranked: bool,
    /// If the rows are remainders, how many rows each stands for.
    pub(crate) remainder_counts: Option<&'a [u64]>,
}

impl Merge<'_> {
    /// When the interval starts.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// Whether the parts must leave in their order.
    pub fn is_ranked(&self) -> bool {
        matches!(self.source, MergeSource::Ranked(_))
    }

    fn ranked_part_rows(&self) -> usize {
        (RANKED_PART_WORDS / self.aggregation.full_size.width()).max(1)
    }

    pub fn parts(&self) -> usize {
        match &self.source {
            MergeSource::Tables(tables) => {
                TableMerge::new(self.aggregation.sizes[0], self.aggregation.full_width(0), tables).parts()
            }
            MergeSource::Ranked(RankedRows { order, remainder_counts, .. }) => {
                order.len().div_ceil(self.ranked_part_rows()) + remainder_counts.len().div_ceil(self.ranked_part_rows())
            }
        }
    }

    pub fn part<'s>(&'s self, part: usize, scratch: &'s mut MergeScratch) -> MergedRows<'s> {
        let aggregation = self.aggregation;
        let tables = match &self.source {
            MergeSource::Tables(tables) => tables,
            MergeSource::Ranked(ranked) => return self.ranked_part(ranked, part, scratch),
        };
        let merge = TableMerge::new(aggregation.sizes[0], aggregation.full_width(0), tables);
        let mut saturated = 0;
        merge.part(part, scratch, |state, other| aggregation.combine(0, state, other, &mut saturated));
        self.counters.add(Count::Saturated, saturated);
        let words = self.complete(scratch);
        if merge.parts() == 1 {
            // The rows of a single part are few enough for a person to read, and so worth sorting.
            let mut sorted: Vec<_> = words.chunks_exact(aggregation.full_size.width()).collect();
            sorted.sort_unstable();
            let sorted = sorted.concat();
            words.copy_from_slice(&sorted);
        }
        MergedRows { aggregation, words, is_ranked: false, remainder_counts: None }
    }

    /// The parts of the kept rows come first, and then those of the remainders.
    fn ranked_part<'s>(&'s self, ranked: &'s RankedRows, part: usize, scratch: &'s mut MergeScratch) -> MergedRows<'s> {
        let (aggregation, rows) = (self.aggregation, self.ranked_part_rows());
        if let Some(places) = ranked.order.chunks(rows).nth(part) {
            let width = aggregation.sizes[0].width();
            scratch.convert_rows(|_, out| {
                out.clear();
                places.iter().for_each(|place| out.extend_from_slice(&ranked.kept[place * width..][..width]));
            });
            return MergedRows { aggregation, words: self.complete(scratch), is_ranked: true, remainder_counts: None };
        }
        let (part, width) = (part - ranked.order.len().div_ceil(rows), aggregation.full_size.width());
        let counts = ranked.remainder_counts.chunks(rows).nth(part).unwrap_or_default();
        let words = &ranked.remainders[part * rows * width..][..counts.len() * width];
        MergedRows { aggregation, words, is_ranked: true, remainder_counts: Some(counts) }
    }

    /// Gives the rows in `scratch` their estimates and their full keys.
    fn complete<'s>(&self, scratch: &'s mut MergeScratch) -> &'s mut [u64] {
        let aggregation = self.aggregation;
        let size = aggregation.sizes[0];
        if !aggregation.sketches.is_empty() {
            for row in scratch.rows().chunks_exact_mut(size.width()) {
                self.sketches.put_estimates(&aggregation.sketches, &mut row[size.key..]);
            }
        }
        if !aggregation.table_key.is_full() {
            scratch.convert_rows(|rows, out| aggregation.table_key.widen(rows, size.width(), &self.dictionary, out));
        }
        scratch.rows()
    }
}
