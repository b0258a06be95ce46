// One service's page. Edges give running totals, and rates are the differences between polls.

import { ask, Refusal } from "./api.js";
import { byId, h, show } from "./dom.js";
import { badge, condition, CONDITIONS } from "./fleet.js";
import { bandwidth, clock, count, percent, rate, sum, visible } from "./format.js";
import { order } from "./order.js";

const INTERVAL_MILLIS = 1000;
/** Rates are over this many polls. */
const POLLS = 10;
/** An edge keeps no more of a URL than this. */
const LONGEST_PATH = 997;

const name = new URLSearchParams(location.search).get("name") ?? "";
let polls = [];

async function poll() {
  try {
    const [service, status] = await Promise.all([ask("service", { name }), ask("status")]);
    polls = [...polls.slice(-POLLS), { ...service, at: Date.now() }];
    draw(service, status);
    complain(null);
  } catch (error) {
    const since = polls.length ? ` What you see is from ${clock(polls.at(-1).at)}` : "";
    complain(error instanceof Refusal ? visible(error.message) : `The router is not answering.${since}`);
  }
  setTimeout(poll, INTERVAL_MILLIS);
}

function complain(text) {
  document.body.classList.toggle("silent", text !== null);
  show(byId("silence"), text && `✕ ${text}`);
}

/** How fast a total has grown lately, at one edge. A total that fell is that of a new process. */
function growth(edge, total) {
  const seen = polls.map(({ at, edges }) => ({ at, figures: edges.find((it) => it.name === edge.name)?.figures }))
    .filter(({ figures }) => figures);
  if (!edge.figures || seen.length < 2) return 0;
  const added = sum([...seen.keys()].slice(1), (n) => Math.max(total(seen[n].figures) - total(seen[n - 1].figures), 0));
  return added * 1000 / (seen.at(-1).at - seen[0].at);
}

/** The ratio of two totals: lately, or if nothing has happened lately, since the edges started. */
function ratio(edges, part, whole) {
  const lately = (total) => sum(edges, (edge) => growth(edge, total));
  const ever = (total) => sum(edges, ({ figures }) => figures ? total(figures) : 0);
  const over = lately(whole) > 0 ? lately : ever;
  return over(whole) > 0 ? over(part) / over(whole) : null;
}

const hitRatio = (edges) => ratio(edges, (it) => it.hits, (it) => it.hits + it.misses);

function draw(service, status) {
  const edges = service.edges.filter(({ figures }) => figures);
  const perSecond = (total) => sum(edges, (edge) => growth(edge, total));
  const figure = (label, value, unit) => h("div", {}, h("dt", {}, label), h("dd", {}, value, unit && h("small", {}, ` ${unit}`)));
  const seconds = ratio(edges, (it) => it.origin_seconds, (it) => it.origin_responses);
  show(byId("figures"),
    figure("Requests", rate(perSecond((it) => it.requests)), "/s"),
    figure("Sent", ...bandwidth(perSecond((it) => it.bytes))),
    figure("Hit ratio", percent(hitRatio(edges))),
    figure("Origin's first byte", ...seconds === null ? ["–"] : [rate(seconds * 1000), "ms"]));

  const codes = [...new Set(edges.flatMap(({ figures }) => Object.keys(figures.statuses)))].sort();
  showTable("statuses", ["Code", "Lately", "Share", "Since start"], codes.map((code) => {
    const total = (figures) => figures.statuses[code] ?? 0;
    const tone = { 4: "warn", 5: "bad" }[code[0]] ?? "good";
    return [h("span", { class: `badge ${tone}` }, code), `${rate(perSecond(total))}/s`,
      percent(ratio(edges, total, (it) => it.requests)), rate(sum(edges, ({ figures }) => total(figures)))];
  }));

  const origins = [...new Set(edges.flatMap(({ figures }) => Object.keys(figures.origins)))]
    .map((url) => ({ url, outAt: edges.filter(({ figures }) => figures.origins[url] === false).map((edge) => edge.name) }));
  show(byId("origins"), origins.map(({ url, outAt }) => h("li", { class: "row" }, h("code", {}, url),
    outAt.length ? badge(CONDITIONS.down, `failing at ${outAt.join(", ")}`) : badge(CONDITIONS.up, "up"))));

  showTable("edges", ["Edge", "State", "Requests", "Hits", ""], service.edges.map((edge) => edgeRow(edge, status)));
  show(byId("urls"), service.top_urls.length
    ? h("ol", {}, service.top_urls.map(urlRow))
    : h("p", { class: "empty" }, "No requests lately."));

  const [failing, silent] = [origins.filter(({ outAt }) => outAt.length).length, service.edges.length - edges.length];
  const [look, text] = failing ? [CONDITIONS.down, `${count(failing, "origin")} failing`]
    : silent ? [CONDITIONS.full, `No figures from ${count(silent, "edge")}`] : [CONDITIONS.up, "All up"];
  show(byId("verdict"), badge(look, text));
  show(byId("zone"), service.domain);
  document.title = `${look.sign} ${text} · ${service.domain}`;
}

function showTable(id, headings, rows) {
  show(byId(id),
    h("thead", {}, h("tr", {}, headings.map((heading) => h("th", {}, heading)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell))))));
}

function edgeRow(edge, status) {
  const node = status.edges.find((it) => it.name === edge.name) ?? { state: "down" };
  const state = condition(node);
  return [
    h("b", { title: edge.error }, edge.name),
    badge(CONDITIONS[state], CONDITIONS[state].word ?? state),
    edge.figures ? `${rate(growth(edge, (it) => it.requests))}/s` : "–",
    percent(hitRatio([edge])),
    h("button", { class: "minor", "data-edge": edge.name, "data-verb": node.drained ? "Undrain" : "Drain" }, node.drained ? "Undrain" : "Drain"),
  ];
}

function urlRow({ path, requests_per_second }) {
  const isWhole = new TextEncoder().encode(path).length < LONGEST_PATH;
  return h("li", { class: "row" },
    h("code", { title: visible(path) }, visible(path)),
    h("b", { class: "rate" }, requests_per_second < 0.1 ? "<0.1/s" : `${rate(requests_per_second)}/s`),
    h("button", { class: "minor", "data-path": path, disabled: !isWhole && "" }, "Purge"));
}

function purge(path, isPrefix) {
  const url = polls.at(-1).domain + path;
  order("Purge", visible(path) + (isPrefix ? "*" : ""), "purge", isPrefix ? { prefixes: [url] } : { urls: [url] });
}

document.querySelector("main").addEventListener("click", ({ target }) => {
  const { path, edge, verb } = target.dataset;
  if (path) purge(path, false);
  if (edge) order(verb, `${edge} for every service`, verb.toLowerCase(), { name: edge });
  if (target.id === "all") order("Purge", `all of ${name}`, "purge", { all: true, service: name });
});
byId("purge").addEventListener("submit", (event) => {
  event.preventDefault();
  const path = event.target.elements.path.value.trim();
  if (polls.length) purge(path.replace(/\*$/, ""), path.endsWith("*"));
});
poll();
