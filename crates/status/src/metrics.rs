//! Writes a snapshot in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::snapshot::NamedLatency;
use crate::{Counts, Latency, QueueStatus, Snapshot};

pub(crate) const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

pub(crate) fn render(snapshot: Snapshot) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("flowfold");
    registry.register_collector(Box::new(SnapshotCollector(snapshot)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

#[derive(Debug)]
struct SnapshotCollector(Snapshot);

impl Collector for SnapshotCollector {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut out = MetricWriter(encoder);
        let sections = [process, decoder, inputs, shards, exporters, rules, rows, outputs, tees];
        for section in sections {
            section(&mut out, &self.0)?;
        }
        routes(&mut out, &self.0)?;
        for NamedLatency { name, help, latency } in self.0.latency.named() {
            out.histogram(name, help, latency)?;
        }
        Ok(())
    }
}

type MetricLabels = Vec<(&'static str, String)>;
/// The members of a family of metrics, such as one for each rule.
type MetricSeries<T> = [(MetricLabels, T)];

struct MetricWriter<'a>(DescriptorEncoder<'a>);

impl MetricWriter<'_> {
    /// Writes a counter if the name ends in `_total`, and a gauge otherwise.
    fn floats<T>(
        &mut self,
        name: &str,
        help: &str,
        series: &MetricSeries<T>,
        value_of: fn(&T) -> Option<f64>,
    ) -> fmt::Result {
        let counter = name.strip_suffix("_total");
        let kind = if counter.is_some() { MetricType::Counter } else { MetricType::Gauge };
        let mut family = self.0.encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
        for (labels, value) in series.iter().filter_map(|(labels, item)| Some((labels, value_of(item)?))) {
            family.encode_family(labels)?.encode_gauge(&value)?;
        }
        Ok(())
    }

    fn counts<T>(&mut self, name: &str, help: &str, series: &MetricSeries<T>, value_of: fn(&T) -> u64) -> fmt::Result {
        let values: Vec<_> = series.iter().map(|(labels, item)| (labels.clone(), value_of(item))).collect();
        self.floats(name, help, &values, |&count| Some(count as f64))
    }

    fn single(&mut self, name: &str, help: &str, count: u64) -> fmt::Result {
        self.counts(name, help, &[(MetricLabels::new(), count)], |&count| count)
    }

    fn histogram(&mut self, name: &str, help: &str, latency: &Latency) -> fmt::Result {
        // The encoder accumulates the buckets itself, so it needs the count of each bucket alone.
        let mut buckets = Vec::new();
        let mut below = 0;
        for bucket in &latency.buckets {
            buckets.push((bucket.le_seconds, bucket.count.saturating_sub(below)));
            below = bucket.count;
        }
        let name = format!("{name}_seconds");
        let mut metric = self.0.encode_descriptor(&name, help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(latency.sum_seconds, latency.count, &buckets, None)
    }
}

fn with_label(labels: &MetricLabels, name: &'static str, value: impl ToString) -> MetricLabels {
    labels.iter().cloned().chain([(name, value.to_string())]).collect()
}

fn labelled<'a, T>(items: &'a [T], name: &'static str, value: fn(&T) -> String) -> Vec<(MetricLabels, &'a T)> {
    items.iter().map(|item| (vec![(name, value(item))], item)).collect()
}

/// Makes one series for each key of `counts`, with the key as the label `name`.
fn series_by_key(labels: &MetricLabels, name: &'static str, counts: &Counts) -> Vec<(MetricLabels, u64)> {
    counts.iter().map(|(key, &count)| (with_label(labels, name, key), count)).collect()
}

fn process(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let Snapshot { memory, reloads, checkpoints, .. } = snapshot;
    let results =
        |done, failed| [("done", done), ("failed", failed)].map(|(r, n)| (with_label(&vec![], "result", r), n));
    out.counts("build_info", "The running version", &[(with_label(&vec![], "version", &snapshot.version), 1)], |&n| n)?;
    out.floats("uptime_seconds", "Time since the start", &[(vec![], snapshot)], |s| Some(s.uptime_seconds))?;
    out.single("ready", "1 when every input receives", snapshot.ready.into())?;
    out.single("table_memory_bytes", "Memory of all tables", memory.table_octets)?;
    out.single("memory_budget_bytes", "The budget for all tables", memory.budget_octets)?;
    out.single("resident_memory_bytes", "Resident memory of the process", memory.resident_octets)?;
    out.counts("reloads_total", "Reloads of the configuration", &results(reloads.done, reloads.failed), |&n| n)?;
    out.single("last_reload_successful", "0 while the latest reload has failed", reloads.last_error.is_none().into())?;
    out.counts("checkpoints_total", "Checkpoints of the state", &results(checkpoints.done, checkpoints.failed), |&n| n)
}

fn decoder(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let by = |name, counts| series_by_key(&MetricLabels::new(), name, counts);
    out.single("datagrams_total", "Datagrams that reached any input, lost ones included", snapshot.datagrams)?;
    out.single("messages_total", "Datagrams decoded", snapshot.messages)?;
    out.single("flow_records_total", "Flow records, as sent", snapshot.flow_records)?;
    out.single("options_records_total", "Options records", snapshot.options_records)?;
    out.counts("lost_datagrams_total", "Datagrams not decoded", &by("cause", &snapshot.lost), |&n| n)?;
    out.counts("lost_sets_total", "Data sets not decoded", &by("cause", &snapshot.lost_sets), |&n| n)?;
    out.counts("events_total", "Notable events that lose no datagram", &by("event", &snapshot.events), |&n| n)?;
    out.single("waiting_bytes", "Data that waits for its template", snapshot.waiting_octets)?;
    out.single("sessions", "Pairs of transport session and observation domain", snapshot.sessions)?;
    out.single("templates", "Templates in use", snapshot.templates)
}

fn inputs(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let inputs = labelled(&snapshot.inputs, "input", |input| input.name.clone());
    let paths: Vec<_> = inputs.iter().map(|(labels, input)| (with_label(labels, "path", &input.path), 1)).collect();
    let lost: Vec<_> = inputs.iter().flat_map(|(labels, input)| series_by_key(labels, "cause", &input.lost)).collect();
    out.counts("input_info", "The path that an input really uses", &paths, |&n| n)?;
    out.counts("input_ready", "1 when the input receives", &inputs, |input| input.ready.into())?;
    out.counts("input_connections", "Open connections", &inputs, |input| input.connections)?;
    out.counts("input_datagrams_total", "Datagrams, lost ones included", &inputs, |input| input.datagrams)?;
    out.counts("input_lost_datagrams_total", "Datagrams that never reached the decoder", &lost, |&n| n)?;
    let events: Vec<_> =
        inputs.iter().flat_map(|(labels, input)| series_by_key(labels, "event", &input.events)).collect();
    out.counts("input_events_total", "Notable events of rings, connections and consumers", &events, |&n| n)?;
    let frames: Vec<_> =
        inputs.iter().flat_map(|(labels, input)| series_by_key(labels, "outcome", &input.steering)).collect();
    out.counts("steering_frames_total", "Frames that the XDP program has seen", &frames, |&n| n)?;

    let queues: Vec<_> = (inputs.iter())
        .flat_map(|(labels, input)| input.queues.iter().map(|queue| (queue_labels(labels, queue), queue)))
        .collect();
    out.counts("queue_datagrams_total", "Datagrams taken from a ring or socket", &queues, |queue| queue.datagrams)?;
    out.counts("queue_drops_total", "Datagrams that a ring or socket had no room for", &queues, |queue| queue.drops)?;
    out.floats("queue_fill_ratio", "How full a ring is, from 0 to 1", &queues, |queue| queue.fill())
}

fn queue_labels(input: &MetricLabels, queue: &QueueStatus) -> MetricLabels {
    let member = queue.member.iter().map(|member| ("member", member.clone()));
    with_label(&input.iter().cloned().chain(member).collect(), "queue", queue.id)
}

fn shards(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let shards = labelled(&snapshot.shards, "shard", |shard| shard.id.to_string());
    out.counts("shard_records_total", "Flow records that a shard decoded", &shards, |shard| shard.records)?;
    out.floats("shard_busy_seconds_total", "Time that a shard worked", &shards, |shard| Some(shard.busy_seconds))
}

fn exporters(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let all = labelled(&snapshot.exporters, "exporter", |exporter| exporter.address.clone());
    out.counts("exporter_sessions", "An exporter's sessions", &all, |e| e.sessions)?;
    out.counts("exporter_templates", "An exporter's templates", &all, |e| e.templates)?;
    out.counts("exporter_messages_total", "Messages decoded", &all, |e| e.messages)?;
    out.counts("exporter_records_total", "Flow and options records decoded", &all, |e| e.records)?;
    out.counts("exporter_sequence_gaps_total", "Records (v9, sFlow: messages) missed", &all, |e| e.sequence_gaps)?;
    out.counts("exporter_agent_drops_total", "Samples that an sFlow agent dropped", &all, |e| e.agent_drops)?;
    out.counts("exporter_reordered_messages_total", "Messages out of order", &all, |e| e.reordered_messages)?;
    let guesses: Vec<_> = all.iter().flat_map(|(labels, e)| series_by_key(labels, "guess", &e.guesses)).collect();
    out.counts("exporter_guesses_total", "Rates and times that had to be guessed", &guesses, |&n| n)?;
    out.floats("exporter_sampling_rate", "The N of 1 in N packets", &all, |e| e.sampling_rate)?;
    out.floats("exporter_clock_skew_seconds", "The exporter's clock less ours", &all, |e| e.clock_skew_seconds)?;
    out.floats("exporter_idle_seconds", "Time since the latest message", &all, |e| Some(e.idle_seconds))
}

fn rules(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let all = labelled(&snapshot.rules, "rule", |rule| rule.name.clone());
    out.counts("rule_flows_total", "Flows that a rule took", &all, |rule| rule.flows)?;
    let without_key: Vec<_> =
        all.iter().flat_map(|(labels, rule)| series_by_key(labels, "key", &rule.flows_without_key)).collect();
    out.counts("rule_flows_without_key_total", "Flows that a rule left out for lack of a key", &without_key, |&n| n)?;
    out.counts("rule_open_rows", "Rows in open intervals", &all, |rule| rule.open_rows)?;
    out.counts("rule_open_intervals", "Open intervals", &all, |rule| rule.open_intervals)?;
    out.counts("rule_memory_bytes", "Memory of a rule's tables", &all, |rule| rule.memory_octets)?;
    out.counts("rule_exported_rows_total", "Rows given to the outputs", &all, |rule| rule.exported_rows)?;
    out.counts("rule_early_rows_total", "Rows exported before their interval closed", &all, |rule| rule.early_rows)?;
    out.counts("rule_late_flows_total", "Flows for a closed or far-off interval", &all, |rule| rule.late_flows)?;
    out.counts("rule_known_keys", "Keys that get rows of zeros", &all, |rule| rule.known_keys)?;
    out.counts("rule_unremembered_keys_total", "New keys past the limit of zero_rows", &all, |r| r.unremembered_keys)?;
    out.floats("rule_unserved_rows", "Latest rows past the cap on series", &all, |rule| {
        rule.metrics.as_ref().map(|metrics| metrics.left_out as f64)
    })?;
    out.counts("rule_dropped_late_flows_total", "Late flows dropped", &all, |rule| rule.dropped_late_flows)
}

/// Writes the rules' latest rows. Rules that have a value of the same name share its family.
fn rows(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let mut families = BTreeMap::<_, Vec<_>>::new();
    for (rule, metrics) in snapshot.rules.iter().filter_map(|rule| Some((&rule.name, rule.metrics.as_ref()?))) {
        for (value, gauge) in metrics.gauges.iter().enumerate() {
            families.entry(gauge).or_default().push((rule, &metrics.rows, value));
        }
    }
    for (gauge, members) in families {
        let name = format!("row_{gauge}");
        let mut family = out.0.encode_descriptor(&name, "A value of a rule's latest rows", None, MetricType::Gauge)?;
        for (rule, rows, value) in members {
            for (labels, number) in rows.iter().filter_map(|row| Some((&row.labels, row.values[value]?))) {
                let keys = labels.iter().map(|(name, text)| (name.as_str(), text.as_str()));
                let labels = Vec::from_iter([("rule", rule.as_str())].into_iter().chain(keys));
                family.encode_family(&labels)?.encode_gauge(&number)?;
            }
        }
    }
    Ok(())
}

fn outputs(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let all = labelled(&snapshot.outputs, "output", |output| output.name.clone());
    let dropped: Vec<_> =
        all.iter().flat_map(|(labels, output)| series_by_key(labels, "cause", &output.dropped)).collect();
    out.counts("output_rows_total", "Rows written", &all, |output| output.rows)?;
    out.counts("output_bytes_total", "Octets written", &all, |output| output.octets)?;
    out.counts("output_dropped_rows_total", "Rows that an output gave up", &dropped, |&n| n)?;
    out.counts("output_backlog_rows", "Rows that wait to be written", &all, |output| output.backlog_rows)?;
    out.counts("output_backlog_bytes", "What waits in memory", &all, |output| output.backlog_octets)?;
    out.counts("output_spooled_bytes", "What waits on disk", &all, |output| output.spooled_octets)?;
    out.counts("output_connected", "1 when the destination takes rows", &all, |output| output.connected.into())?;
    out.counts("output_errors_total", "Failures to connect or write", &all, |output| output.errors)
}

fn tees(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let all = labelled(&snapshot.tees, "collector", |tee| tee.name.clone());
    let dropped: Vec<_> = all.iter().flat_map(|(labels, tee)| series_by_key(labels, "cause", &tee.dropped)).collect();
    out.counts("tee_datagrams_total", "Copies sent", &all, |tee| tee.datagrams)?;
    out.counts("tee_bytes_total", "Octets of the copies sent", &all, |tee| tee.octets)?;
    out.counts("tee_dropped_datagrams_total", "Copies that were dropped or refused", &dropped, |&n| n)?;
    out.counts("tee_backlog_bytes", "What waits in memory", &all, |tee| tee.backlog_octets)?;
    out.counts("tee_connected", "1 unless sending fails or is refused", &all, |tee| tee.connected.into())
}

fn routes(out: &mut MetricWriter, snapshot: &Snapshot) -> fmt::Result {
    let maps = labelled(&snapshot.routes, "map", |map| map.name.clone());
    out.counts("route_lookups_total", "Addresses looked up in a routing table", &maps, |map| map.lookups)?;
    out.counts("route_misses_total", "Look-ups that found no route", &maps, |map| map.misses)?;
    out.counts("route_fallback_lookups_total", "Look-ups in another router's table", &maps, |map| {
        map.fallback_lookups
    })?;
    out.counts("route_cut_texts_total", "AS paths and communities that were cut", &maps, |map| map.cut_texts)?;
    out.counts("route_prefixes", "Prefixes of a table dump, or of the fall-back", &maps, |map| map.prefixes)?;
    out.counts("bmp_messages_total", "BMP messages", &maps, |map| map.messages)?;
    let mut by_cause = |name, help, of: fn(&crate::RouteMapStatus) -> &Counts| {
        let series = Vec::from_iter(maps.iter().flat_map(|(labels, map)| series_by_key(labels, "cause", of(map))));
        out.counts(name, help, &series, |&n| n)
    };
    by_cause("bmp_refused_sessions_total", "Connections that were refused", |map| &map.sessions_refused)?;
    by_cause("bmp_ended_sessions_total", "Sessions that have ended", |map| &map.sessions_ended)?;
    by_cause("bmp_ignored_routes_total", "Routes that were not kept", |map| &map.routes_ignored)?;
    by_cause("bmp_skipped_messages_total", "Messages that were not read", |map| &map.messages_skipped)?;
    by_cause("bmp_corrected_messages_total", "Messages with a known quirk", |map| &map.messages_corrected)?;

    let routers: Vec<_> = (maps.iter())
        .flat_map(|(labels, map)| {
            map.routers.iter().map(|router| (with_label(labels, "router", &router.address), router))
        })
        .collect();
    out.counts("bmp_sessions", "A router's open sessions", &routers, |router| router.sessions)?;
    out.counts("bmp_peers", "A router's BGP peers that are up", &routers, |router| router.peers_up)?;
    out.counts("bmp_routes", "A router's routes", &routers, |router| router.routes)?;
    out.counts("bmp_held_routes", "Those whose sessions have ended", &routers, |router| router.held_routes)?;
    out.counts("bmp_prefixes", "The prefixes in a router's table", &routers, |router| router.prefixes)
}
