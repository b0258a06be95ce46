// Polls the router, and says so plainly when it stops answering.

import { ask } from "./api.js";
import { HISTORY_SECONDS, showChart } from "./chart.js";
import { showDistances } from "./distances.js";
import { byId, h, show } from "./dom.js";
import { refreshExplain, startExplain, suggestUrl } from "./explain.js";
import { badge, showFleet, toggleEdge, verdict } from "./fleet.js";
import { clock, duration } from "./format.js";
import { showKeys } from "./keys.js";

const INTERVAL_MILLIS = 1000;
/** One lost poll is not an outage. */
const SILENCE_MILLIS = 3000;

let status = null;
let samples = [];
let answeredAt = Date.now();
let failing = false;

async function poll() {
  try {
    await fetchNews();
    [answeredAt, failing] = [Date.now(), false];
  } catch {
    failing = true;
  }
  setTimeout(poll, INTERVAL_MILLIS);
  draw();
  if (!failing) refreshExplain();
}

async function fetchNews() {
  const missed = Math.ceil(Math.abs(Date.now() - answeredAt) / 1000) + 2;
  const last = status ? missed : HISTORY_SECONDS;
  const [news, recent] = await Promise.all([ask("status"), ask("traffic", { last })]);
  // Nobody reloads a screen on a wall after an upgrade.
  if (status && status.version !== news.version) location.reload();
  status = news;
  if (recent.length === 0) return;
  const oldest = recent.at(-1).unix_millis - HISTORY_SECONDS * 1000;
  samples = samples.filter(({ unix_millis }) => unix_millis < recent[0].unix_millis)
    .concat(recent).filter(({ unix_millis }) => unix_millis >= oldest);
}

function draw() {
  const silent = failing && (!status || Date.now() - answeredAt > SILENCE_MILLIS);
  document.body.classList.toggle("silent", silent);
  show(byId("silence"), silent && [
    h("b", {}, `✕ ${status ? `Router ${status.router}` : "The router"} is not answering.`),
    status && ` What you see is from ${clock(answeredAt)}`,
    // Hidden from screen readers, which would read the alert out again every second.
    status && h("span", { "aria-hidden": "true" }, `, ${duration((Date.now() - answeredAt) / 1000)} ago`),
  ]);
  if (!status) return;

  const summary = silent ? { sign: "?", tone: "idle", text: "No answer" } : verdict(status);
  document.title = `${summary.sign} ${summary.text} · ${status.zone}`;
  show(byId("zone"), status.zone);
  show(byId("verdict"), badge(summary, summary.text));
  show(byId("source"), `seen from ${status.router} · v${status.version} · `, h("b", {}, clock(answeredAt)));
  show(byId("services"), status.services.map((name) => h("a", { href: `service?${new URLSearchParams({ name })}` }, name)));
  showFleet(status);
  showKeys(status);
  showDistances(status);
  showChart(status, samples);
  suggestUrl(status);
}

byId("fleet").addEventListener("click", (event) => {
  const button = event.target.closest("[data-edge]");
  if (!button) return;
  toggleEdge(button.dataset.edge);
  draw();
});
new ResizeObserver(() => status && showChart(status, samples)).observe(byId("plot"));
startExplain();
poll();
