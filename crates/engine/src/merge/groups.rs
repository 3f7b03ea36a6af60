//! `top.per`: numbers the groups of rows that have equal values of some keys.

use std::sync::Arc;

use crate::rule::{Aggregation, Dictionary};
use crate::table::{Pool, RowSize, Table};

pub(super) struct GroupIndex<'a> {
    aggregation: &'a Aggregation,
    dictionary: &'a Dictionary,
    /// The words of a full key that have some of the groups' keys, each with the bits of those keys.
    masks: Vec<(usize, u64)>,
    /// Leads from those bits to the group's number plus one.
    numbers: Table,
    /// Each group's full key, in which the other keys are zero.
    pub(super) keys: Vec<u64>,
    full_rows: Vec<u64>,
    probes: Vec<u64>,
}

impl<'a> GroupIndex<'a> {
    /// Returns `None` if all of the rule's rows are one group.
    pub(super) fn new(aggregation: &'a Aggregation, dictionary: &'a Dictionary, pool: &Arc<Pool>) -> Option<Self> {
        let per = aggregation.rule.top.as_ref().map(|top| &top.per).filter(|per| !per.is_empty())?;
        let mut bits = vec![0; aggregation.full_size.key];
        for field in per.iter().flat_map(|&key| &aggregation.packing.keys[key].1) {
            field.write(&mut bits, field.mask);
        }
        let masks: Vec<_> = bits.into_iter().enumerate().filter(|&(_, mask)| mask != 0).collect();
        let numbers = Table::new(RowSize { key: masks.len(), state: 1 }, 0, pool);
        let (keys, full_rows, probes) = Default::default();
        Some(Self { aggregation, dictionary, masks, numbers, keys, full_rows, probes })
    }

    /// Sets `groups` to the number of each row's group. The rows have this `width`, and begin with their table keys.
    pub(super) fn find(&mut self, rows: &[u64], width: usize, groups: &mut Vec<usize>) {
        let key = self.aggregation.full_size.key;
        let full_width = width - self.aggregation.sizes[0].key + key;
        self.aggregation.table_key.widen(rows, width, self.dictionary, &mut self.full_rows);
        self.probes.clear();
        for (at, row) in self.full_rows.chunks_exact(full_width).enumerate() {
            self.probes.extend(self.masks.iter().map(|&(word, mask)| row[word] & mask));
            self.probes.push(at as u64);
        }
        groups.resize(rows.len() / width, 0);
        self.numbers.update_all(&self.probes, self.masks.len() + 1, |number, at| {
            let at = at[0] as usize;
            if number[0] == 0 {
                let (row, first) = (&self.full_rows[at * full_width..], self.keys.len());
                self.keys.resize(first + key, 0);
                self.masks.iter().for_each(|&(word, mask)| self.keys[first + word] = row[word] & mask);
                number[0] = (self.keys.len() / key) as u64;
            }
            groups[at] = number[0] as usize - 1;
        });
    }
}
