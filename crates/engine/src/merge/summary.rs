//! How many rows an interval had, and which were the largest.

use super::ranking::Ranking;
use super::rows::MergedRows;
use super::top_rows::TopRows;

pub struct ExportSummary {
    pub rows: u64,
    /// How many of the rows are remainders.
    pub remainders: u64,
    largest: TopRows,
}

impl Default for ExportSummary {
    fn default() -> Self {
        Self::keeping(Self::SHOWN)
    }
}

impl ExportSummary {
    /// How many of an interval's largest rows are kept for display.
    pub const SHOWN: usize = 10;

    /// A summary that keeps so many of the largest rows.
    pub fn keeping(largest: usize) -> Self {
        Self { rows: 0, remainders: 0, largest: TopRows::new(largest) }
    }

    pub fn add(&mut self, merged: &MergedRows<'_>) {
        let size = merged.aggregation.full_size;
        let rows = merged.words.chunks_exact(size.width());
        self.rows += rows.len() as u64;
        if merged.remainder_counts.is_some() {
            self.remainders += rows.len() as u64;
            return;
        }
        let ranking = Ranking::new(merged.aggregation, None);
        rows.for_each(|row| self.largest.offer(ranking.rank(&row[size.key..]), row));
    }

    /// Adds the summary of other parts of the interval.
    pub fn absorb(&mut self, other: Self) {
        self.rows += other.rows;
        self.remainders += other.remainders;
        self.largest.absorb(other.largest);
    }

    /// The words of the largest rows, largest first.
    pub(crate) fn into_largest(self) -> Vec<u64> {
        self.largest.into_rows().concat()
    }
}
