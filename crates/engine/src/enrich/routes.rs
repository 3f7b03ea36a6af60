//! Looks addresses up in their routers' routing tables, and reads the routes' attributes.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;

use flowfold_config::{MISS, RouteCounters};
use flowfold_routes::{RouteAttribute, RouteTable};
use ipnet::IpNet;

use super::look_up::set_indices;
use crate::batch::{BATCH, BatchRoutes, Column, Fit, Selection, ValueKind};

/// Sets `output` to the index of each row's path in its table, or to absent.
#[inline(always)]
pub(super) fn find(
    routes: &BatchRoutes,
    counters: &RouteCounters,
    len: usize,
    rows: &Selection,
    input: &Column,
    output: &mut Column,
) {
    let mut rows = rows.clone();
    rows.retain_present(input);
    let none = Selection::first(0);
    let (v4_rows, v6_rows) = match (input.kind, &input.vectors[..]) {
        (ValueKind::Address, [_, _, version]) => {
            (&rows.filter(|row| version[row] == 0), &rows.filter(|row| version[row] == 1))
        }
        (ValueKind::V4, _) => (&rows, &none),
        _ => (&none, &rows),
    };
    let (high, low) = (&input.vectors[0], &input.vectors[usize::from(input.kind != ValueKind::V4)]);
    let mut found = [MISS; BATCH];
    let mut in_fallback = 0;
    for (is_v6, rows) in [(false, v4_rows), (true, v6_rows)] {
        for (run, rows) in routes.split(rows.rows()) {
            in_fallback += if run.is_fallback { rows.len() } else { 0 };
            match &run.table {
                Some(table) if is_v6 => {
                    table.find_v6(rows, |row| u128::from(high[row]) << 64 | u128::from(low[row]), &mut found)
                }
                Some(table) => table.find_v4(rows, |row| low[row] as u32, &mut found),
                None => {}
            }
        }
    }
    set_indices(&found, len, output);
    let hits = found.iter().filter(|&&index| index != MISS).count();
    let counts = [
        (&counters.lookups, rows.len()),
        (&counters.misses, rows.len() - hits),
        (&counters.fallback_lookups, in_fallback),
    ];
    for (counter, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
        counter.fetch_add(count as u64, Relaxed);
    }
}

/// The routes that [`find`] has found.
pub(super) struct FoundRoutes<'a> {
    pub(super) routes: &'a BatchRoutes,
    pub(super) rows: &'a Selection,
    pub(super) paths: &'a Column,
    /// What was looked up.
    pub(super) addresses: &'a Column,
}

impl FoundRoutes<'_> {
    /// `output` must be absent where `paths` is.
    #[inline(always)]
    pub(super) fn read(&self, attribute: RouteAttribute, counters: &RouteCounters, output: &mut Column) {
        let numbers: fn(&RouteTable) -> &[u32] = match attribute {
            RouteAttribute::OriginAs => RouteTable::origin_as,
            RouteAttribute::NeighborAs => RouteTable::neighbor_as,
            _ => return self.read_wide(attribute, counters, output),
        };
        let (paths, out) = (&self.paths.vectors[0], &mut output.vectors[0]);
        for (run, rows) in self.routes.split(self.rows.rows()) {
            let numbers = run.table.as_deref().map_or(&[][..], numbers);
            for row in rows.iter().map(|&row| usize::from(row)) {
                out[row] = numbers.get(paths[row] as usize).map_or(0, |&number| number.into());
            }
        }
    }

    fn read_wide(&self, attribute: RouteAttribute, counters: &RouteCounters, output: &mut Column) {
        let mut text = Vec::new();
        let mut cut = 0;
        for (run, rows) in self.routes.split(self.rows.rows()) {
            for row in rows.iter().map(|&row| usize::from(row)) {
                let fit = output.set_with(row, |kind, words| {
                    let Some(table) = run.table.as_deref().filter(|_| !self.paths.absent[row]) else {
                        return Fit::Empty;
                    };
                    let path = self.paths.vectors[0][row] as u32;
                    text.clear();
                    match attribute {
                        RouteAttribute::AsPath => table.write_as_path(path, &mut text),
                        RouteAttribute::Communities => table.write_communities(path, &mut text),
                        RouteAttribute::Prefix => {
                            let address = self.addresses.kind.address(self.addresses.value(row));
                            _ = write!(
                                text,
                                "{}",
                                IpNet::new_assert(address, table.prefix_lengths()[path as usize]).trunc()
                            );
                        }
                        _ => return table.next_hop(path).map_or(Fit::Empty, |hop| kind.put_address(hop, words)),
                    }
                    put_list(kind, &mut text, words)
                });
                cut += u64::from(fit == Fit::Cut);
            }
        }
        if cut > 0 {
            counters.cut_texts.fetch_add(cut, Relaxed);
        }
    }
}

/// A list that is too long ends in dots after a whole item, as half an AS number would be another's.
fn put_list(kind: ValueKind, text: &mut Vec<u8>, words: &mut [u64]) -> Fit {
    const MORE: &[u8] = b"...";
    let ValueKind::Bytes { capacity, .. } = kind else { unreachable!("these attributes are texts") };
    let is_cut = text.len() > capacity;
    if is_cut {
        text.truncate(
            text[..capacity - MORE.len()].iter().rposition(|&octet| octet == b' ').map_or(0, |space| space + 1),
        );
        text.extend(MORE);
    }
    // Padding alone is an empty text, where no octets would be an absent one.
    text.push(0);
    kind.read(text, words);
    if is_cut { Fit::Cut } else { Fit::Whole }
}
