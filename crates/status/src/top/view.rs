//! Renders two successive snapshots as lines of text, in the order that a packet travels.

use serde_json::Value;

use super::grid::{ScreenLine, ScreenTable};
use super::units::{ABSENT, count, number, percent, size, time};
use crate::snapshot::NamedLatency;
use crate::{Counts, QueueStatus, RouterStatus, RuleStatus, Snapshot};

const IPFIX_VERSION: u16 = 10;

/// Shortens the longest tables until everything fits in `height` lines, down to two rows each.
pub(super) fn render(address: &str, now: &Snapshot, before: &Snapshot, height: usize) -> Vec<ScreenLine> {
    let view = SnapshotPair { now, before };
    let mut tables = vec![view.queues(), view.shards(), view.exporters(), view.rules(), view.outputs()];
    tables.extend((!now.tees.is_empty()).then(|| view.tees()));
    tables.extend((!now.routes.is_empty()).then(|| view.routes()));
    tables.push(view.latency());
    tables.extend(now.rules.iter().map(top_rows));
    let lines = |max_rows| {
        view.summary(address).into_iter().chain(tables.iter().flat_map(|table| table.lines(max_rows))).collect()
    };
    let limits = [usize::MAX, 64, 32, 16, 12, 8, 6, 4, 3];
    limits.into_iter().map(lines).find(|lines: &Vec<_>| lines.len() <= height).unwrap_or_else(|| lines(2))
}

struct SnapshotPair<'a> {
    now: &'a Snapshot,
    before: &'a Snapshot,
}

impl SnapshotPair<'_> {
    /// Returns `None` if there is no earlier figure, or the mediator has restarted since.
    fn per_second(&self, now: f64, before: Option<f64>) -> Option<f64> {
        let elapsed = self.now.uptime_seconds - self.before.uptime_seconds;
        before.filter(|&before| elapsed > 0.0 && before <= now).map(|before| (now - before) / elapsed)
    }

    fn rate<T>(&self, now: &T, before: Option<&T>, value_of: fn(&T) -> u64) -> String {
        or_absent(self.per_second(value_of(now) as f64, before.map(|before| value_of(before) as f64)), number)
    }

    fn summary(&self, address: &str) -> Vec<ScreenLine> {
        let Snapshot { version, memory, sessions, templates, .. } = self.now;
        let rate = |value_of| self.rate(self.now, Some(self.before), value_of);
        let state = if self.now.ready { "ready" } else { "NOT READY" };
        let mut lines = vec![
            ScreenLine::heading(format!(
                "flowfold {version} at {address}: {state}, up {}",
                time(self.now.uptime_seconds)
            )),
            ScreenLine::plain(format!(
                "{} datagrams/s > {} records/s > {} open rows > {} rows exported",
                rate(|snapshot| snapshot.datagrams),
                rate(|snapshot| snapshot.flow_records),
                count(self.now.rules.iter().map(|rule| rule.open_rows).fold(0, u64::saturating_add)),
                count(self.now.rules.iter().map(|rule| rule.exported_rows).fold(0, u64::saturating_add)),
            )),
            ScreenLine::plain(format!(
                "tables {} of {}, resident {}; {sessions} sessions, {templates} templates, {} waiting",
                size(memory.table_octets),
                size(memory.budget_octets),
                size(memory.resident_octets),
                size(self.now.waiting_octets),
            )),
        ];
        lines.extend(causes("lost datagrams", &self.now.lost).map(ScreenLine::warning));
        lines.extend(causes("lost sets", &self.now.lost_sets).map(ScreenLine::warning));
        lines.extend(causes("events", &self.now.events).map(ScreenLine::plain));
        lines
            .extend(self.now.reloads.last_error.iter().map(|why| ScreenLine::warning(format!("reload failed: {why}"))));
        lines
    }

    fn queues(&self) -> ScreenTable {
        let mut rows = Vec::new();
        for input in &self.now.inputs {
            let before = self.before.inputs.iter().find(|other| other.name == input.name);
            let path = if input.ready { input.path.clone() } else { format!("{} (down)", input.path) };
            let rate = self.rate(input, before, |input| input.datagrams);
            let lost = count(total(&input.lost));
            rows.push([input.name.clone(), path, rate, count(input.datagrams), String::new(), lost]);
            for queue in &input.queues {
                let is_same = |other: &&QueueStatus| other.id == queue.id && other.member == queue.member;
                let before = before.and_then(|input| input.queues.iter().find(is_same));
                let member = queue.member.as_ref().map(|member| format!("{member} ")).unwrap_or_default();
                rows.push([
                    format!("  {member}queue {}", queue.id),
                    queue.cpu.map(|cpu| format!("cpu {cpu}")).unwrap_or_default(),
                    self.rate(queue, before, |queue| queue.datagrams),
                    count(queue.datagrams),
                    or_absent(queue.fill(), percent),
                    count(queue.drops),
                ]);
            }
        }
        ScreenTable::new(2, ["INPUT", "PATH", "DATAGRAMS/S", "TOTAL", "FILL", "LOST"], rows)
    }

    fn shards(&self) -> ScreenTable {
        let rows = self.now.shards.iter().map(|shard| {
            let before = self.before.shards.iter().find(|other| other.id == shard.id);
            [
                shard.id.to_string(),
                or_absent(shard.cpu, |cpu| cpu.to_string()),
                or_absent(shard.node, |node| node.to_string()),
                self.rate(shard, before, |shard| shard.records),
                or_absent(self.per_second(shard.busy_seconds, before.map(|shard| shard.busy_seconds)), percent),
            ]
        });
        ScreenTable::new(1, ["SHARD", "CPU", "NODE", "RECORDS/S", "BUSY"], rows)
    }

    fn exporters(&self) -> ScreenTable {
        let version = |&version: &u16| if version == IPFIX_VERSION { "IPFIX".into() } else { format!("v{version}") };
        let rows = self.now.exporters.iter().map(|exporter| {
            let before = self.before.exporters.iter().find(|other| other.address == exporter.address);
            [
                exporter.address.clone(),
                Vec::from_iter(exporter.versions.iter().map(version).chain(exporter.sflow.then(|| "sFlow".into())))
                    .join(","),
                self.rate(exporter, before, |exporter| exporter.records),
                count(exporter.records),
                count(exporter.sequence_gaps),
                or_absent(exporter.sampling_rate, |rate| format!("1:{rate:.0}")),
                or_absent(exporter.clock_skew_seconds, time),
                time(exporter.idle_seconds),
            ]
        });
        ScreenTable::new(2, ["EXPORTER", "SPEAKS", "RECORDS/S", "TOTAL", "GAPS", "SAMPLING", "SKEW", "IDLE"], rows)
    }

    fn rules(&self) -> ScreenTable {
        let rows = self.now.rules.iter().map(|rule| {
            let before = self.before.rules.iter().find(|other| other.name == rule.name);
            let counts =
                [rule.open_rows, rule.exported_rows, rule.early_rows, rule.late_flows, rule.dropped_late_flows];
            let first = [rule.name.clone(), self.rate(rule, before, |rule| rule.flows), size(rule.memory_octets)];
            first.into_iter().chain(counts.map(count))
        });
        ScreenTable::new(1, ["RULE", "FLOWS/S", "MEMORY", "OPEN ROWS", "EXPORTED", "EARLY", "LATE", "DROPPED"], rows)
    }

    fn outputs(&self) -> ScreenTable {
        let rows = self.now.outputs.iter().map(|output| {
            [
                output.name.clone(),
                if output.connected { "up" } else { "DOWN" }.into(),
                count(output.rows),
                size(output.octets),
                count(output.backlog_rows),
                size(output.spooled_octets),
                count(total(&output.dropped)),
                count(output.errors),
            ]
        });
        ScreenTable::new(2, ["OUTPUT", "STATE", "ROWS", "SIZE", "BACKLOG", "SPOOL", "DROPPED", "ERRORS"], rows)
    }

    fn tees(&self) -> ScreenTable {
        let rows = self.now.tees.iter().map(|tee| {
            let state = if tee.connected { "up" } else { "DOWN" }.into();
            [
                tee.name.clone(),
                state,
                count(tee.datagrams),
                size(tee.octets),
                size(tee.backlog_octets),
                count(total(&tee.dropped)),
            ]
        });
        ScreenTable::new(2, ["TEE TO", "STATE", "DATAGRAMS", "SIZE", "BACKLOG", "DROPPED"], rows)
    }

    fn routes(&self) -> ScreenTable {
        let rows = self.now.routes.iter().map(|map| {
            let sum = |of: fn(&RouterStatus) -> u64| count(map.routers.iter().map(of).sum::<u64>());
            [
                map.name.clone(),
                sum(|router| router.sessions),
                sum(|router| router.peers_up),
                sum(|router| router.routes),
                count(map.prefixes),
                count(map.lookups),
                count(map.misses),
                count(map.fallback_lookups),
            ]
        });
        ScreenTable::new(
            1,
            ["ROUTES OF", "SESSIONS", "PEERS", "ROUTES", "PREFIXES", "LOOK-UPS", "MISSES", "IN FALL-BACK"],
            rows,
        )
    }

    fn latency(&self) -> ScreenTable {
        let recorded = self.now.latency.named().into_iter().filter(|named| named.latency.count > 0);
        let rows = recorded.map(|NamedLatency { name, latency, .. }| {
            let percentiles = [50.0, 90.0, 99.0, 99.9].map(|percentile| or_absent(latency.at(percentile), time));
            let first = [name.replace('_', " "), count(latency.count)];
            first.into_iter().chain(percentiles).chain([time(latency.max_seconds)])
        });
        ScreenTable::new(1, ["LATENCY", "COUNT", "P50", "P90", "P99", "P99.9", "MAX"], rows)
    }
}

fn top_rows(rule: &RuleStatus) -> ScreenTable {
    let mut columns = Vec::new();
    for name in rule.top_rows.iter().flat_map(|row| row.keys()).map(String::as_str) {
        if !matches!(name, "rule" | "flowStartMilliseconds" | "flowEndMilliseconds") && !columns.contains(&name) {
            columns.push(name);
        }
    }
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let rows = rule.top_rows.iter().zip(1..).map(|(row, rank): (_, u64)| {
        [rank.to_string()].into_iter().chain(columns.iter().map(|&name| or_absent(row.get(name), text)))
    });
    ScreenTable::new(1, [format!("TOP {}", rule.name).as_str()].into_iter().chain(columns.iter().copied()), rows)
}

fn or_absent<T>(value: Option<T>, format: impl Fn(T) -> String) -> String {
    value.map_or_else(|| ABSENT.into(), format)
}

fn total(counts: &Counts) -> u64 {
    counts.values().copied().fold(0, u64::saturating_add)
}

/// Lists the counts that are not zero. Returns `None` if all are zero.
fn causes(title: &str, counts: &Counts) -> Option<String> {
    let listed: Vec<_> =
        counts.iter().filter(|&(_, &n)| n > 0).map(|(cause, &n)| format!("{cause} {}", count(n))).collect();
    (!listed.is_empty()).then(|| format!("{title}: {}", listed.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ExporterStatus;

    fn screen(now: &Snapshot, before: &Snapshot, height: usize) -> Vec<String> {
        let lines = render("here", now, before, height);
        lines.iter().map(|line| line.styled(200)).map(|text| console::strip_ansi_codes(&text).into_owned()).collect()
    }

    #[test]
    fn rates_come_from_the_mediators_own_clock() {
        let at = |uptime_seconds, flow_records| Snapshot { uptime_seconds, flow_records, ..Snapshot::default() };
        assert!(screen(&at(12.0, 9000), &at(10.0, 4000), 24)[1].contains("> 2.5k records/s"));
        assert!(screen(&at(1.0, 9000), &at(10.0, 4000), 24)[1].contains("> - records/s"));
    }

    #[test]
    fn control_characters_are_escaped() {
        let row = serde_json::from_str(r#"{"name\u0007": "a\u001b[2J\u009b\n\u202eb"}"#).unwrap();
        let rule = RuleStatus { name: "r".into(), top_rows: vec![row], ..RuleStatus::default() };
        let now = Snapshot { version: "\r".into(), rules: vec![rule], ..Snapshot::default() };
        let text = screen(&now, &now, 24).concat();
        assert!(text.contains(r"a\u{1b}[2J\u{9b}\n\u{202e}b") && !text.contains(char::is_control), "{text}");
    }

    #[test]
    fn a_long_table_leaves_room_for_those_below() {
        let now = Snapshot {
            exporters: vec![ExporterStatus::default(); 100],
            rules: vec![RuleStatus::default()],
            ..<_>::default()
        };
        let lines = screen(&now, &now, 24);
        assert_eq!((lines.len(), lines[4].ends_with("(+84)"), lines[22].starts_with("RULE")), (24, true, true));
    }
}
