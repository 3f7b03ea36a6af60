// Polls /stats and draws it. A rate is the difference of two snapshots over the mediator's own clock.

import { badge, count, element, loss, meter, size, table, time, words } from "./format.js";
import { percentilePlot, sparkline } from "./plots.js";

const PERIOD_MS = 1000;
const FETCH_TIMEOUT_MS = 5000;
const SPARKLINE_POINTS = 120;
const IPFIX_VERSION = 10;
const LATENCIES = ["flow_age", "ring_wait", "datagram_to_table", "table_swap", "merge", "close_to_export"];
// These columns are the same in all top rows of a rule, so the title shows them.
const TITLE_COLUMNS = ["rule", "flowStartMilliseconds", "flowEndMilliseconds"];

const byId = (id) => document.getElementById(id);
const sum = (items, of = (value) => value) => items.reduce((total, item) => total + of(item), 0);
const total = (counts) => sum(Object.values(counts));
const history = new Map();
let now, before, paused;

/** The rate of the counter that `of` finds in a snapshot; NaN when there is no earlier figure. */
function rate(of) {
  const value = before && (of(now) - of(before)) / (now.uptime_seconds - before.uptime_seconds);
  return value >= 0 ? value : NaN;
}

/** The rate of `field` in one entry of a list. The entry is matched between snapshots by its `key`. */
function entryRate(list, key, entry, field) {
  return rate((snapshot) => list(snapshot)?.find((other) => other[key] === entry[key])?.[field]);
}

function merged(countsList) {
  const all = {};
  for (const [cause, n] of countsList.flatMap(Object.entries)) all[cause] = (all[cause] ?? 0) + n;
  return all;
}

const inputLosses = (s) => merged(s.inputs.map((input) => input.lost));

/** A snapshot's `lost` includes the inputs' losses, so they are subtracted here. */
function decoderLosses(s) {
  const atInputs = inputLosses(s);
  const datagrams = Object.entries(s.lost).map(([cause, n]) => [cause, Math.max(n - (atInputs[cause] ?? 0), 0)]);
  return Object.fromEntries([...datagrams, ...Object.entries(s.lost_sets).map(([cause, n]) => [`sets: ${cause}`, n])]);
}

const STAGES = [
  {
    name: "Receive",
    unit: "datagrams/s",
    counter: (s) => s.datagrams,
    detail: (s) => [...new Set(s.inputs.map((input) => input.path))].join(", "),
    losses: inputLosses,
  },
  {
    name: "Decode",
    unit: "records/s",
    counter: (s) => s.flow_records,
    detail: (s) => `${count(s.templates)} templates, ${size(s.waiting_octets)} waiting`,
    losses: decoderLosses,
  },
  {
    name: "Fold",
    unit: "matches/s",
    counter: (s) => sum(s.rules, (rule) => rule.flows),
    detail: (s) => `${count(sum(s.rules, (rule) => rule.open_rows))} open rows, ${size(s.memory.table_octets)}`,
    losses: (s) => ({ late: sum(s.rules, (rule) => rule.dropped_late_flows) }),
  },
  {
    name: "Merge",
    unit: "rows/s",
    bursty: true,
    counter: (s) => sum(s.rules, (rule) => rule.exported_rows),
    detail(s) {
      const exported = this.counter(s);
      const rows = exported + sum(s.rules, (rule) => rule.open_rows);
      return exported ? `${count(sum(s.rules, (rule) => rule.flows) / rows)} flows a row` : "no interval has closed";
    },
    losses: () => ({}),
  },
  {
    name: "Export",
    unit: "rows/s",
    bursty: true,
    counter: (s) => sum(s.outputs, (output) => output.rows),
    detail: (s) => `${count(sum(s.outputs, (output) => output.backlog_rows))} rows of backlog`,
    losses: (s) => merged(s.outputs.map((output) => output.dropped)),
  },
];

function stageCard(stage) {
  const rates = [...(history.get(stage) ?? []), rate(stage.counter)].filter(Number.isFinite).slice(-SPARKLINE_POINTS);
  history.set(stage, rates);
  // Rows leave in a burst when an interval closes, so the latest second would mostly read zero.
  const figure = stage.bursty ? sum(rates) / rates.length : rates.at(-1);
  const lost = Object.entries(stage.losses(now)).filter(([, n]) => n > 0);
  const lines = lost.map(([cause, n]) => element("p", "bad", `${count(n)} lost, ${words(cause)}`));
  return element(
    "div",
    rate((s) => total(stage.losses(s))) > 0 ? "card stage losing" : "card stage",
    element("h3", "", stage.name),
    element("div", "", element("strong", "", count(figure)), " ", element("span", "quiet", stage.unit)),
    sparkline(rates),
    element("p", "quiet", stage.detail(now)),
    ...(lines.length ? lines : [element("p", "good", "nothing lost")]),
  );
}

function latencyCard(name) {
  const latency = now.latency[name];
  const at = (wanted) => time(latency.percentiles.find(({ percentile }) => percentile === wanted)?.seconds);
  const body = latency.count
    ? [element("p", "", `p50 ${at(50)} · p99.9 ${at(99.9)}`), element("p", "quiet", `max ${time(latency.max_seconds)} · ${count(latency.count)} samples`), percentilePlot(latency)]
    : [element("p", "quiet", "nothing recorded")];
  return element("div", "card", element("h3", "", words(name)), ...body);
}

function inputs() {
  const rows = now.inputs.flatMap((input) => {
    const named = (queue) => ({ ...queue, name: `${queue.member ?? ""} queue ${queue.id}`.trim() });
    const queues = (s) => s.inputs.find(({ name }) => name === input.name)?.queues.map(named);
    const path = badge(input.ready, input.ready ? input.path : `${input.path}: down`);
    return [
      [input.name, path, count(entryRate((s) => s.inputs, "name", input, "datagrams")), count(input.datagrams), "", loss(total(input.lost))],
      ...queues(now).map((queue) => [
        element("span", "indent", queue.name),
        element("span", "quiet", queue.cpu === null ? "" : `CPU ${queue.cpu}`),
        count(entryRate(queues, "name", queue, "datagrams")),
        count(queue.datagrams),
        meter(queue.backlog / queue.capacity),
        loss(queue.drops),
      ]),
    ];
  });
  return table(["Input", "Path", "Datagrams/s", "Total", "Fill", "Lost"], rows, { textColumns: 2 });
}

function shards() {
  const rows = now.shards.map((shard) => {
    const of = (field) => entryRate((s) => s.shards, "id", shard, field);
    return [shard.id, shard.cpu, shard.node, count(of("records")), meter(of("busy_seconds"))];
  });
  return table(["Shard", "CPU", "Node", "Records/s", "Busy"], rows);
}

function protocols({ versions, sflow }) {
  const names = versions.map((version) => (version === IPFIX_VERSION ? "IPFIX" : `NetFlow v${version}`));
  return sflow ? [...names, "sFlow"] : names;
}

function exporters() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const rows = now.exporters
    .filter(({ address }) => address.includes(wanted))
    .map((exporter) => [
      exporter.address,
      protocols(exporter).join(", "),
      count(entryRate((s) => s.exporters, "address", exporter, "records")),
      count(exporter.records),
      count(exporter.sessions),
      count(exporter.templates),
      loss(exporter.sequence_gaps),
      exporter.sflow ? loss(exporter.agent_drops) : null,
      exporter.sampling_rate && `1 in ${exporter.sampling_rate.toLocaleString("en")}`,
      time(exporter.clock_skew_seconds),
      time(exporter.idle_seconds),
      Object.keys(exporter.guesses).join(", ").replaceAll("_", " "),
    ]);
  const headings = ["Address", "Speaks", "Records/s", "Total", "Sessions", "Templates", "Sequence gaps", "Agent drops", "Sampling", "Clock skew", "Idle", "Guessed"];
  return table(headings, rows, { textColumns: 2, empty: wanted ? "No address matches." : "Nothing has arrived yet." });
}

function routes() {
  const rows = now.routes.map((map) => [
    map.name,
    map.listen ? `BMP on ${map.listen}` : "table dump",
    count(entryRate((s) => s.routes, "name", map, "lookups")),
    ...[map.lookups, map.misses, map.fallback_lookups, map.prefixes, total(map.routes_ignored)].map(count),
    loss(total(map.sessions_refused)),
  ]);
  const headings = ["Map", "From", "Look-ups/s", "Total", "Misses", "In the fall-back", "Prefixes", "Ignored routes", "Refused sessions"];
  return table(headings, rows, { textColumns: 2 });
}

function routers() {
  const rows = now.routes.flatMap((map) =>
    map.routers.map((router) => [
      map.name,
      router.is_fallback ? `${router.address} (fall-back)` : router.address,
      router.name,
      badge(router.sessions > 0, router.sessions > 0 ? "up" : "down"),
      router.last_error ?? "",
      ...[router.peers_up, router.routes, router.prefixes, router.held_routes].map(count),
    ]),
  );
  const headings = ["Map", "Router", "Name", "Session", "Last error", "Peers", "Routes", "Prefixes", "Held routes"];
  return table(headings, rows, { textColumns: 5, empty: "No router has connected." });
}

function rules() {
  const rows = now.rules.map((rule) => [
    rule.name,
    count(entryRate((s) => s.rules, "name", rule, "flows")),
    ...[rule.flows, rule.open_rows, rule.open_intervals].map(count),
    size(rule.memory_octets),
    ...[rule.exported_rows, rule.early_rows, rule.late_flows].map(count),
    loss(rule.dropped_late_flows),
  ]);
  return table(["Rule", "Flows/s", "Total", "Open rows", "Open intervals", "Memory", "Rows exported", "Early rows", "Late flows", "Dropped"], rows);
}

function topRows({ name, top_rows: rows }) {
  const columns = [...new Set(rows.flatMap(Object.keys))].filter((column) => !TITLE_COLUMNS.includes(column));
  const cell = (column, value) => (typeof value === "number" && /Count|Flows/.test(column) ? value.toLocaleString("en") : value);
  const cells = rows.map((row) => columns.map((column) => cell(column, row[column])));
  const start = rows[0].flowStartMilliseconds?.replace("T", " ").replace(/\.000Z$|Z$/, " UTC");
  const title = element("h2", "", `Top of ${name}`, element("span", "quiet", start ? `interval from ${start}` : ""));
  return element("section", "", title, element("div", "card", table(columns, cells)));
}

function outputs() {
  const rows = now.outputs.map((output) => [
    output.name,
    badge(output.connected, output.connected ? "up" : "down"),
    count(output.rows),
    size(output.octets),
    count(output.backlog_rows),
    size(output.spooled_octets),
    loss(total(output.dropped)),
    loss(output.errors),
  ]);
  return table(["Output", "State", "Rows", "Size", "Backlog", "Spool", "Dropped", "Errors"], rows, { textColumns: 2 });
}

function tees() {
  const rows = now.tees.map((tee) => [
    tee.name,
    badge(tee.connected, tee.connected ? "up" : "down"),
    count(tee.datagrams),
    size(tee.octets),
    size(tee.backlog_octets),
    loss(total(tee.dropped)),
  ]);
  return table(["Collector", "State", "Datagrams", "Size", "Backlog", "Dropped"], rows, { textColumns: 2 });
}

function events() {
  const all = { ...now.events, reloads: now.reloads.done, failed_reloads: now.reloads.failed, checkpoints: now.checkpoints.done, failed_checkpoints: now.checkpoints.failed };
  const rows = Object.entries(all).filter(([, n]) => n > 0);
  return table(["Event", "Count"], rows.map(([name, n]) => [words(name), count(n)]));
}

function showState(good, text, notice) {
  Object.assign(byId("state"), { className: `badge ${good ? "good" : "bad"}`, textContent: text });
  byId("notices").replaceChildren(...(notice ? [element("p", "bad", notice)] : []));
}

function draw() {
  const { memory, reloads } = now;
  const failure = reloads.last_error && `The reload failed, and the earlier configuration still runs: ${reloads.last_error}`;
  showState(now.ready, now.ready ? "ready" : "not ready", failure);
  byId("about").textContent = `${now.version} · up ${time(now.uptime_seconds)} · tables ${size(memory.table_octets)} of ${size(memory.budget_octets)} · resident ${size(memory.resident_octets)}`;
  byId("pipeline").replaceChildren(...STAGES.map(stageCard));
  byId("latency").replaceChildren(...LATENCIES.map(latencyCard));
  byId("top").replaceChildren(...now.rules.filter((rule) => rule.top_rows.length).map(topRows));
  for (const [id, build] of Object.entries({ inputs, shards, exporters, routes, routers, rules, tees, outputs, events })) byId(id).replaceChildren(build());
  byId("routes").parentElement.hidden = !now.routes.length;
  byId("routers").parentElement.hidden = !now.routes.some((map) => map.listen);
  byId("tees").parentElement.hidden = !now.tees.length;
}

async function poll() {
  let next;
  try {
    next = await (await fetch("stats", { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) })).json();
  } catch {
    showState(false, "no answer", "The mediator does not answer. These are its last figures.");
  }
  document.querySelector("main").classList.toggle("stale", !next);
  if (!next) return;
  // If the uptime has not grown, the mediator has restarted and the earlier counters give no rate.
  before = now?.uptime_seconds < next.uptime_seconds ? now : undefined;
  now = next;
  draw();
}

byId("filter").addEventListener("input", () => now && byId("exporters").replaceChildren(exporters()));
byId("pause").addEventListener("click", ({ target }) => {
  paused = !paused;
  target.textContent = paused ? "Resume" : "Pause";
});

(async function loop() {
  try {
    if (!paused) await poll();
  } finally {
    setTimeout(loop, PERIOD_MS);
  }
})();
