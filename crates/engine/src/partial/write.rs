//! Writes an interval's tables as blocks.

use flowfold_wire::{Records, put_variable};

use super::stored_rows::{RowConverter, StoredRows, TableRows};
use super::{MOST_HEADER_OCTETS, StoredTable, VERSION};
use crate::merge::{ClosedInterval, for_each_part};
use crate::program::CompiledRule;
use crate::rule::{Aggregation, ChangeLog, Dictionary, IntervalTables, Sketches};
use crate::table::{STABLE, Table};
use crate::varint::{LONGEST, put_all, put_many};

const PARTITIONS: usize = 256;
/// A block is closed once it is this long.
const BLOCK_BYTES: usize = 8 << 10;

impl CompiledRule {
    /// Merges an interval into partial aggregates, for another mediator with the same rule.
    pub fn encode_partials(&self, closed: &ClosedInterval<'_>, emit: &mut dyn FnMut(Records)) {
        closed.write_blocks(PARTITIONS, |partition, block| {
            let mut records = Records::new(self.layouts.partial.clone());
            put_variable(&mut records.bytes, block);
            emit(Records { count: 1, partition: Some(partition as u32), ..records });
        });
    }

    /// Writes the blocks that [`super::RestoredIntervals::absorb`] reads.
    pub fn save(&self, interval: &IntervalTables, emit: &mut dyn FnMut(&[u8])) {
        let IntervalTables { id, tables, dictionary, sketches, .. } = interval;
        let shards = &|table| &tables[table..=table];
        let source = BlockSource { aggregation: &self.aggregation, start: id.start, shards, dictionary, sketches };
        source.write(1, |_, block| emit(block));
    }
}

impl ClosedInterval<'_> {
    /// As [`CompiledRule::save`].
    pub fn save(&self, emit: &mut dyn FnMut(&[u8])) {
        self.write_blocks(1, |_, block| emit(block));
    }

    fn write_blocks(&self, partitions: usize, emit: impl FnMut(usize, &[u8])) {
        let Self { aggregation, start, ref dictionary, ref sketches, .. } = *self;
        let source = BlockSource { aggregation, start, shards: &|table| &self.tables[table], dictionary, sketches };
        source.write(partitions, emit);
    }
}

struct BlockSource<'a> {
    aggregation: &'a Aggregation,
    start: u64,
    /// Gives what the shards have in the table with this index.
    shards: &'a dyn Fn(usize) -> &'a [Table],
    dictionary: &'a Dictionary,
    sketches: &'a Sketches,
}

impl BlockSource<'_> {
    /// Calls `emit` with each block and its partition. Every process puts the state of a key in the same partition.
    fn write(&self, partitions: usize, mut emit: impl FnMut(usize, &[u8])) {
        let Self { aggregation, start, dictionary, sketches, .. } = *self;
        let mut blocks = vec![vec![Vec::new(); partitions]; StoredTable::all(aggregation).count()];
        let mut append = |partition: usize, rows: StoredRows<'_>| {
            let block = &mut blocks[rows.index][partition];
            rows.append_to(block, aggregation, start);
            if block.len() >= BLOCK_BYTES {
                emit(partition, block);
                block.clear();
            }
        };
        let mut route = |rows: StoredRows<'_>| {
            if partitions == 1 {
                return append(0, rows);
            }
            for row in rows.words.chunks_exact_mut(rows.width) {
                let hash = match aggregation.rule.has_remainder() {
                    // The mediator that makes the remainder must get all rows of the interval.
                    true => STABLE[0].words(&[start]),
                    false => STABLE[0].words(&row[..aggregation.packing.words]),
                };
                append(hash as usize % partitions, StoredRows { words: row, ..rows });
            }
        };
        let mut converter = RowConverter::default();
        for table in 0..aggregation.sizes.len() {
            let of = TableRows { aggregation, table, dictionary, sketches };
            for_each_part(aggregation, table, (self.shards)(table), |rows| converter.convert(of, rows, &mut route));
        }
        let rest = blocks.iter().flat_map(|of_table| of_table.iter().enumerate());
        rest.filter(|(_, block)| !block.is_empty()).for_each(|(partition, block)| emit(partition, block));
    }
}

impl StoredRows<'_> {
    pub(super) fn log(self, log: &mut ChangeLog, aggregation: &Aggregation, start: u64) {
        let block = log.block_for((VERSION, self.index), MOST_HEADER_OCTETS + self.words.len() * LONGEST);
        self.append_to(block, aggregation, start);
    }

    /// An empty block first gets its header, for the interval with this start.
    fn append_to(self, block: &mut Vec<u8>, aggregation: &Aggregation, start: u64) {
        if block.is_empty() {
            put_all(block, &[VERSION, aggregation.identity.hash, start, self.index as u64]);
        }
        for word in 0..aggregation.packing.words {
            self.words.chunks_exact_mut(self.width).for_each(|row| row[word] = row[word].swap_bytes());
        }
        if self.words.len() == self.width { put_all(block, self.words) } else { put_many(block, self.words) }
    }
}
