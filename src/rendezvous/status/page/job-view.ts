import type { Curves, JobStatus } from "../job-status.js";
import { formatDuration, formatMetric, formatNodeState, formatRange, formatShare } from "../wording.js";
import { chart } from "./chart.js";
import { type Child, html } from "./dom.js";
import { timeline } from "./timeline.js";

const ROWS_SHOWN = 256;
const METRIC_COLUMNS = 3;

const badge = (state: string, label = state): HTMLElement => html(`span.badge.${state}`, label);

export function jobView(job: JobStatus, curves: Curves, now: number): HTMLElement[] {
  const hint = html("p.card.quiet", "No curves yet: workers draw them with reportMetrics({ loss, samplesPerSecond }).");
  return [
    heading(job, now),
    html("div.notes", ...notes(job)),
    html("div.columns", ...(curves.length > 0 ? curves.map((curve) => chart(curve, job, now)) : [hint])),
    html(
      "div.columns",
      html("div.stack", rankTable(job), nodeTable(job)),
      html("div.stack", timeline(job, now), lastFailure(job, now)),
    ),
  ];
}

function heading(job: JobStatus, now: number): HTMLElement {
  const facts = {
    generation: job.generation,
    "world size": job.worldSize,
    nodes: job.nodes.length,
    restarts: `${job.restarts} of ${job.maxRestarts}`,
    age: formatDuration(now - job.startedAt),
  };
  const items = Object.entries(facts).map(([name, value]) => html("div", html("dt", name), html("dd", value)));
  return html("div.heading", html("h1", job.id), badge(job.outcome?.status ?? job.phase), html("dl", ...items));
}

function notes({ waitingFor, outcome, stragglers, setAside }: JobStatus): Child[] {
  return [
    waitingFor && html("p.note", waitingFor),
    outcome && html("p.note", outcome.reason),
    ...setAside
      .slice(0, 8)
      .map(({ host, pid, reason }) => html("p.note", `${host} (agent pid ${pid}) is set aside: ${reason}`)),
    ...stragglers.slice(0, 4).map(({ rank, host, share, lostSeconds }) => {
      const cost = `${formatShare(share)} of the time, ${formatDuration(lostSeconds * 1000)} so far`;
      return html("p.note", `Rank ${rank} on ${host} is a straggler: the others wait for it ${cost}.`);
    }),
  ];
}

function table(title: string, header: readonly string[], rows: readonly Child[][]): HTMLElement {
  const row = (tag: string, cells: readonly Child[]): HTMLElement =>
    html("tr", ...cells.map((cell) => html(tag, cell)));
  const body = html("tbody", ...rows.slice(0, ROWS_SHOWN).map((cells) => row("td", cells)));
  return html(
    `section.card.${title.toLowerCase()}`,
    html("h2", title),
    html("div.scroll", html("table", html("thead", row("th", header)), body)),
    rows.length > ROWS_SHOWN && html("p.quiet", `and ${rows.length - ROWS_SHOWN} more`),
  );
}

function nodeTable({ nodes }: JobStatus): HTMLElement {
  const rows = nodes.map(({ nodeRank, host, address, pid, state, firstRank, workers }) => {
    return [
      nodeRank,
      host,
      badge(state, formatNodeState(state)),
      address,
      pid,
      firstRank !== null && formatRange(firstRank, firstRank + workers - 1),
    ];
  });
  return table("Nodes", ["node", "host", "state", "address", "agent pid", "ranks"], rows);
}

function rankTable({ ranks, metrics, stragglers }: JobStatus): HTMLElement {
  const names = Object.keys(metrics).slice(0, METRIC_COLUMNS);
  const slow = new Set(stragglers.map(({ rank }) => rank));
  const rows = ranks.map((rank) => [
    rank.rank,
    rank.host,
    badge(slow.has(rank.rank) ? "straggler" : rank.state),
    rank.pid,
    rank.quietSeconds !== null && formatDuration(rank.quietSeconds * 1000),
    formatShare(rank.waitingShare),
    ...names.map((name) => Object.hasOwn(rank.metrics, name) && formatMetric(rank.metrics[name]!)),
  ]);
  return table("Ranks", ["rank", "host", "state", "pid", "quiet", "waiting", ...names], rows);
}

function lastFailure({ lastFailure: failure }: JobStatus, now: number): Child {
  if (!failure) return undefined;
  const when = `generation ${failure.generation}, ${formatDuration(now - failure.time)} ago`;
  return html(
    "section.card.failure",
    html("h2", "Last failure"),
    html("p", html("strong", failure.summary)),
    html("p.quiet", when),
    failure.kind !== "node" && failure.message && html("pre", failure.message),
  );
}
