import {
  CURVES_PATH,
  type Curves,
  type JobStatus,
  SAVED_STATUS_ID,
  type SavedStatus,
  type ServerStatus,
  STATUS_PATH,
} from "../job-status.js";
import { clockTime, html, update } from "./dom.js";
import { jobView } from "./job-view.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 10_000;
const NEEDS_KEY = "Open the whole link that tsrun or tsrunctl status prints: it ends in this job's #key=…";

const [jobList, connection, view] = ["jobs", "connection", "job"].map((id) => document.getElementById(id)!);
const fragment = (): URLSearchParams => new URLSearchParams(location.hash.slice(1));
let shown: { id: string; at: number } | undefined;
let timer: number | undefined;

class Refusal extends Error {}

async function get<T>(path: string): Promise<T> {
  const key = fragment().get("key");
  const headers = key ? { authorization: `Bearer ${encodeURIComponent(key)}` } : undefined;
  // Relative, so that the page also works under a proxy's prefix.
  const response = await fetch(`.${path}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401) throw new Refusal(NEEDS_KEY);
  if (response.status === 403) throw new Refusal(await response.text());
  return response.json();
}

function linkTo({ id }: JobStatus, isCurrent: boolean): HTMLElement {
  const parameters = fragment();
  parameters.set("job", id);
  const link = html(isCurrent ? "a.current" : "a", id);
  link.setAttribute("href", `#${parameters}`);
  return link;
}

function say(state: "live" | "stale", text: string): void {
  connection!.className = state;
  update(connection!, [document.createTextNode(text)]);
}

async function draw(): Promise<void> {
  const { jobs, time } = await get<ServerStatus>(STATUS_PATH);
  const chosen = fragment().get("job");
  const job = jobs.find(({ id }) => id === (chosen ?? shown?.id)) ?? (chosen === null ? jobs[0] : undefined);
  const others = jobs.some((other) => other !== job) ? jobs : [];
  update(
    jobList!,
    others.map((other) => linkTo(other, other === job)),
  );
  if (job) {
    const curves = await get<Curves>(`${CURVES_PATH}?${new URLSearchParams({ job: job.id })}`);
    update(view!, jobView(job, curves, time));
    document.title = `${job.id} · tsrun`;
    shown = { id: job.id, at: time };
    say("live", "live");
  } else if (shown && (chosen ?? shown.id) === shown.id) {
    say("stale", `this job has ended; shown as of ${clockTime(shown.at)}`);
  } else {
    update(view!, [html("p.card.quiet", jobs.length > 0 ? "That job is not on this server." : "No jobs yet.")]);
    say("live", "live");
  }
}

async function refresh(): Promise<void> {
  try {
    await draw();
  } catch (error) {
    if (error instanceof Refusal) update(view!, [html("p.note", error.message)]);
    const since = shown ? `; shown as of ${clockTime(shown.at)}` : "";
    say(
      "stale",
      error instanceof Refusal ? "not authorised" : `the job has ended, or its server is out of reach${since}`,
    );
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, REFRESH_MS);
}

function drawSaved({ job, curves, time }: SavedStatus): void {
  update(view!, jobView(job, curves, time));
  document.title = `${job.id} · tsrun`;
  say("stale", `saved on ${new Date(time).toLocaleString("en-GB")}`);
}

const saved = document.getElementById(SAVED_STATUS_ID)?.textContent;
if (saved) drawSaved(JSON.parse(saved));
else {
  addEventListener("hashchange", refresh);
  void refresh();
}
