//! Which routing table each row of a batch is looked up in.

use std::net::IpAddr;
use std::sync::Arc;

use flowfold_routes::{RouteTable, RouteTables};

use super::kind::ValueKind;
use super::vector::{BATCH, Vector};

/// One map's tables as they were when the batch was enriched, so that all of a flow's attributes are of one route.
pub(crate) struct BatchRoutes {
    runs: Vec<RouteRun>,
    /// While this is held, the station does not leave it to the shard to free the tables.
    _snapshot: Arc<RouteTables>,
}

/// Neighbouring rows that have the same table.
pub(crate) struct RouteRun {
    end: usize,
    pub(crate) table: Option<Arc<RouteTable>>,
    pub(crate) is_fallback: bool,
}

impl BatchRoutes {
    /// `exporters` are the vectors of the exporters' addresses, in which an absent one is all zeros.
    #[inline(always)]
    pub(crate) fn new(snapshot: Arc<RouteTables>, exporters: &[Vector], len: usize) -> Self {
        let [high, low, version] = exporters else { unreachable!("an address has three words") };
        // Without a branch for each row, this is done on whole SIMD registers.
        let mut changes = [0u64; BATCH / 64];
        for (block, bits) in changes.iter_mut().enumerate().take(len.div_ceil(64)) {
            *bits = (0..64).fold(0, |bits, at| {
                let (row, next) = (64 * block + at, (64 * block + at + 1).min(BATCH - 1));
                let differs = (high[row] ^ high[next]) | (low[row] ^ low[next]) | (version[row] ^ version[next]);
                bits | u64::from(differs != 0) << at
            });
        }
        let mut runs = Vec::<RouteRun>::new();
        let mut first = 0;
        while first < len {
            let words = |row: usize| [high[row], low[row], version[row]];
            let in_block = |block: usize| {
                let bits = changes[block] & u64::MAX << first.saturating_sub(64 * block);
                (bits != 0).then(|| 64 * block + bits.trailing_zeros() as usize + 1)
            };
            let end = (first / 64..BATCH / 64).find_map(in_block).map_or(len, |end| end.min(len));
            let exporter = Some(ValueKind::Address.address(|word| words(first)[word]));
            let (table, is_fallback) =
                snapshot.of(exporter.filter(|address: &IpAddr| !address.is_unspecified())).unzip();
            let is_fallback = is_fallback.unwrap_or(false);
            match runs.last_mut() {
                Some(last)
                    if last.table.as_ref().map(Arc::as_ptr) == table.map(Arc::as_ptr)
                        && last.is_fallback == is_fallback =>
                {
                    last.end = end
                }
                _ => runs.push(RouteRun { end, table: table.cloned(), is_fallback }),
            }
            first = end;
        }
        Self { runs, _snapshot: snapshot }
    }

    /// Splits some rows, which are in rising order, by their tables.
    #[inline(always)]
    pub(crate) fn split<'a>(&'a self, mut rows: &'a [u8]) -> impl Iterator<Item = (&'a RouteRun, &'a [u8])> {
        self.runs.iter().filter_map(move |run| {
            let own = rows.split_off(..rows.partition_point(|&row| usize::from(row) < run.end))?;
            (!own.is_empty()).then_some((run, own))
        })
    }
}
