//! `having` and `top`: keeps the rows that cross the thresholds and are the largest of their group, and makes one row
//! of each group's others.

use foldhash::HashMap;

use super::closed::{ClosedInterval, for_each_part, for_each_summary};
use super::groups::GroupIndex;
use super::having::RowFilter;
use super::kept::{GroupRows, KeptRows};
use super::ranking::Ranking;
use super::rows::{MergeSource, RankedRows};
use crate::Count;
use crate::rule::{Operator, Sketches, interval_at};
use crate::table::Table;

/// Each group's rows that are left out, as one.
struct Remainders {
    states: Vec<u64>,
    counts: Vec<u64>,
    sketches: Sketches,
}

/// An interval's rows, divided into those that are kept and the others.
struct DividedRows<'a> {
    kept: KeptRows<'a>,
    groups: Vec<GroupRows>,
    remainders: Remainders,
    saturated: usize,
}

impl ClosedInterval<'_> {
    pub(super) fn keep_largest(&mut self) -> MergeSource {
        let aggregation = self.aggregation;
        let judged = aggregation.rule.having.iter().map(|threshold| threshold.value);
        let is_side = |value: usize| matches!(aggregation.functions[value].operator, Operator::Side(_));
        if judged.chain([Ranking::new(aggregation, None).by]).any(is_side) {
            self.summarise_sides();
        }
        let mut tables = std::mem::take(&mut self.tables).into_iter();
        let mut index = GroupIndex::new(aggregation, &self.dictionary, self.pool);
        let mut divided = self.divide(tables.next().expect("there is a main table"), &mut index);
        for (side, shards) in tables.enumerate() {
            self.summarise_divided_side(side, shards, &mut index, &mut divided);
        }
        self.counters.add(Count::Saturated, divided.saturated);
        let group_keys = index.map_or_else(|| vec![0; aggregation.full_size.key], |index| index.keys);
        MergeSource::Ranked(self.put_in_order(divided, &group_keys))
    }

    fn divide(&self, shards: Vec<Table>, index: &mut Option<GroupIndex<'_>>) -> DividedRows<'_> {
        let aggregation = self.aggregation;
        let size = aggregation.sizes[0];
        let mut divided = DividedRows {
            kept: KeptRows::new(aggregation, &self.dictionary),
            groups: Vec::new(),
            remainders: Remainders { states: Vec::new(), counts: Vec::new(), sketches: Sketches::new(self.pool) },
            saturated: 0,
        };
        let ranking = Ranking::new(aggregation, Some(&self.sketches));
        let interval = interval_at(&aggregation.rule.interval, self.start);
        let filter = RowFilter { aggregation, interval, sketches: &self.sketches };
        let mut of_rows = Vec::new();
        let saturated = for_each_part(aggregation, 0, &shards, |rows| {
            let groups = index.as_mut().map_or(1, |index| {
                index.find(rows, size.width(), &mut of_rows);
                index.keys.len() / aggregation.full_size.key
            });
            divided.groups.resize_with(groups, GroupRows::default);
            divided.remainders.counts.resize(groups, 0);
            divided.remainders.states.resize(groups * size.state, 0);
            match index {
                None => self.divide_group(rows, 0, ranking, &filter, &mut divided),
                Some(_) => {
                    for (row, &group) in rows.chunks_exact(size.width()).zip(&of_rows) {
                        self.divide_group(row, group, ranking, &filter, &mut divided);
                    }
                }
            }
        });
        divided.saturated += saturated;
        divided
    }

    /// Keeps each of some rows of one group, or adds it to the group's remainder.
    #[inline(always)]
    fn divide_group(
        &self,
        rows: &[u64],
        group: usize,
        ranking: Ranking<'_>,
        filter: &RowFilter<'_>,
        divided: &mut DividedRows<'_>,
    ) {
        let aggregation = self.aggregation;
        let size = aggregation.sizes[0];
        let DividedRows { kept, groups, remainders, saturated } = divided;
        let (largest, others) = (&mut groups[group], &mut remainders.states[group * size.state..][..size.state]);
        let mut left_out = 0;
        for row in rows.chunks_exact(size.width()) {
            let mut state = &row[size.key..];
            let rank = ranking.rank(state);
            if rank >= largest.floor && filter.passes(state) {
                let Some(row) = kept.exchange(largest, rank, row) else { continue };
                state = &row[size.key..];
            }
            left_out += 1;
            aggregation.combine(0, others, state, saturated);
            for &at in &aggregation.sketches {
                remainders.sketches.unite(&mut others[at], state[at], &self.sketches);
            }
        }
        remainders.counts[group] += left_out;
    }

    /// Works out one side table's value for the rows that are kept, and for the union of each group's others.
    fn summarise_divided_side(
        &self,
        side: usize,
        shards: Vec<Table>,
        index: &mut Option<GroupIndex<'_>>,
        divided: &mut DividedRows<'_>,
    ) {
        let aggregation = self.aggregation;
        let (main, size) = (aggregation.sizes[0], aggregation.sizes[1 + side]);
        let kept_keys = divided.kept.words.chunks_exact(main.width()).map(|row| &row[..main.key]);
        let places: HashMap<_, _> = kept_keys.zip(0..).collect();
        let kept_rows = places.len();

        // Each side row's key becomes the place of its row among those kept. The remainders' places come after those.
        let mut by_place = Table::new(size, 0, self.pool);
        let mut groups = Vec::new();
        for shard in shards {
            shard.drain(|rows| {
                index.iter_mut().for_each(|index| index.find(rows, size.width(), &mut groups));
                for (at, row) in rows.chunks_exact_mut(size.width()).enumerate() {
                    let of_remainder = kept_rows + groups.get(at).unwrap_or(&0);
                    let place = places.get(&row[..main.key]).copied().unwrap_or(of_remainder);
                    row[..main.key].fill(place as u64);
                }
                aggregation.add_rows(1 + side, &mut by_place, rows);
            });
        }

        drop(places);

        let function = aggregation.functions[aggregation.sides[side].0];
        let DividedRows { kept, remainders, saturated, .. } = divided;
        let states = kept.words.chunks_exact_mut(main.width()).map(|row| &mut row[main.key..]);
        for state in states.chain(remainders.states.chunks_exact_mut(main.state)) {
            state[function.offset..][..function.words()].fill(0);
        }
        for_each_summary(aggregation, side, &[by_place], |rows, width| {
            for row in rows.chunks_exact(width) {
                let place = row[0] as usize;
                let state = match place.checked_sub(kept_rows) {
                    None => kept.words.get_mut(place * main.width() + main.key..),
                    Some(group) => remainders.states.chunks_exact_mut(main.state).nth(group),
                };
                // Damaged partial aggregates may have side rows of a group that has no rows.
                if let Some(state) = state {
                    function.combine_own(&mut state[function.offset..], &row[main.key..], saturated);
                }
            }
        });
    }

    /// Orders the groups by their keys, and each group's rows by their size.
    fn put_in_order(&self, divided: DividedRows<'_>, group_keys: &[u64]) -> RankedRows {
        let full = self.aggregation.full_size;
        let DividedRows { mut kept, mut groups, mut remainders, .. } = divided;
        let key = |group: usize| &group_keys[group * full.key..][..full.key];
        let mut by_key = Vec::from_iter(0..groups.len());
        by_key.sort_unstable_by_key(|&group| key(group));
        let mut ranked = RankedRows::default();
        for group in by_key {
            let mut rows = std::mem::take(&mut groups[group].rows);
            kept.sort(&mut rows);
            ranked.order.extend(rows.iter().map(|row| row.place));
            if remainders.counts[group] > 0 {
                let state = &mut remainders.states[group * full.state..][..full.state];
                remainders.sketches.put_estimates(&self.aggregation.sketches, state);
                ranked.remainders.extend(key(group).iter().chain(&*state));
                ranked.remainder_counts.push(remainders.counts[group]);
            }
        }
        RankedRows { kept: kept.words, ..ranked }
    }
}
