//! The increases of the total counters that a rule divides among intervals (RFC 7015, 5.1.1).
//!
//! Each record of a flow repeats the traffic of those before it, so only its increases add up to the flow's total.

use flowfold_config::Source;

use super::flow_cache::{FlowCaches, RunningTotals};
use crate::batch::{Batch, ColumnContent, ColumnSet, END};
use crate::table::STABLE;
use crate::{Count, Counters};

/// The columns of one total counter, which are loaded with the total and with the flow's identity.
pub(super) struct IncreaseColumns {
    amount: usize,
    identity: usize,
    /// Keeps this counter's entries in the flow cache apart from the flow's other entries.
    salt: [u64; 2],
}

impl IncreaseColumns {
    pub(super) fn all_in(columns: &mut ColumnSet) -> Vec<Self> {
        let contents = columns.contents.clone();
        let of_content = |(amount, content)| {
            let ColumnContent::Increase(source) = content else { return None };
            let Source::Element(field) = &source else { return None };
            let salt = STABLE.map(|mixer| mixer.words(&[field.element.enterprise.into(), field.element.id.into()]));
            Some(Self { amount, identity: columns.index(ColumnContent::IncreaseIdentity(source)), salt })
        };
        contents.into_iter().enumerate().filter_map(of_content).collect()
    }

    /// Replaces each total by its increase, and each flow's identity by that of the increase.
    pub(super) fn apply(&self, batch: &mut Batch, caches: &FlowCaches, counters: &Counters) {
        let mut forgotten = 0;
        for row in 0..batch.len {
            if batch.discarded[row] || batch.columns[self.amount].absent[row] {
                continue;
            }
            let [total, end] = [self.amount, END].map(|column| batch.numbers(column)[row]);
            let flow = [0, 1].map(|word| batch.columns[self.identity].vectors[word][row] ^ self.salt[word]);
            let cache = if batch.exporter(row).is_some() { &caches.totals } else { &caches.replayed_totals };
            let mut increase = total;
            forgotten += cache.update(flow, caches.tracked_flows, |before| {
                let Some(before) = before else {
                    return RunningTotals { totals: [total, 0], until: end, has_ended: false };
                };
                for (vector, mixer) in batch.columns[self.identity].vectors.iter_mut().zip(STABLE) {
                    vector[row] = mixer.words(&[vector[row], before.totals[0], before.until]);
                }
                // A lower total in a later record has begun anew. In any other record it has been counted already.
                let counted = if total < before.totals[0] && end > before.until { 0 } else { before.totals[0] };
                increase = total.saturating_sub(counted);
                RunningTotals { totals: [total.max(counted), 0], until: end.max(before.until), has_ended: false }
            });
            batch.columns[self.amount].vectors[0][row] = increase;
        }
        counters.add(Count::ForgottenFlows, forgotten);
    }

    /// Makes each increase of nothing absent. Correlation must see it first, or it would take another view's.
    pub(super) fn drop_zeros(&self, batch: &mut Batch) {
        let amounts = &mut batch.columns[self.amount];
        for row in 0..batch.len {
            if amounts.vectors[0][row] == 0 {
                amounts.set_absent(row..row + 1);
            }
        }
    }
}
