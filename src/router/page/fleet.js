// The verdict, the headline figures, the routers, and each region with its edges.

import { byId, h, show } from "./dom.js";
import { bandwidth, colour, count, duration, percent, rate, sum } from "./format.js";

/** A wall has room for two rows of cards. A larger fleet gets tiles, which open when pressed. */
const CARDS_IN_A_ROW = 4;
const MOST_LARGE_TILES = 36;
const MOST_PROBLEMS = 4;

/** Worst first. Each has its own shape and word, so that none is told by colour alone. */
export const CONDITIONS = {
  down: { sign: "✕", tone: "bad" },
  stranded: { sign: "⊘", tone: "bad", word: "no origin", finding: "cut off from an origin" },
  drifted: { sign: "≠", tone: "warn", word: "other config", finding: "on another config" },
  full: { sign: "▲", tone: "warn" },
  leaving: { sign: "◐", tone: "idle" },
  drained: { sign: "○", tone: "idle" },
  up: { sign: "✓", tone: "good" },
};

const opened = new Set();

export function toggleEdge(name) {
  if (!opened.delete(name)) opened.add(name);
}

export function showFleet(status) {
  const dense = rowsOfCards(status) > 2;
  document.body.classList.toggle("dense", dense);
  document.body.classList.toggle("densest", dense && (status.edges.length > MOST_LARGE_TILES || status.regions.length > 8));
  show(byId("routers"), status.routers.map(router));
  show(byId("figures"), figures(status.edges));
  show(
    byId("fleet"),
    problems(dense ? [...status.routers, ...status.edges] : status.routers),
    h("div", { class: "regions" }, status.regions.map((name) => region(status, name, dense))),
    status.regions.length === 0 && h("p", { class: "empty" }, "Add a [[region]] and an [[edge]] to the config, and reload."),
  );
}

/** The fleet in a few words. */
export function verdict({ edges, routers }) {
  if (edges.length === 0) return { sign: "○", tone: "idle", text: "No edges" };
  const findings = ["down", "stranded", "drifted", "full", "leaving", "drained"].flatMap((wanted) =>
    [[routers, "router"], [edges, "edge"]].flatMap(([nodes, noun]) => {
      const number = nodes.filter((node) => condition(node) === wanted).length;
      return number ? [{ ...CONDITIONS[wanted], text: `${count(number, noun)} ${CONDITIONS[wanted].finding ?? wanted}` }] : [];
    })
  );
  if (findings.length === 0) return { ...CONDITIONS.up, text: "All up" };
  const text = findings.map((finding) => finding.text).join(", ");
  return edges.some(serves) ? { ...findings[0], text } : { ...CONDITIONS.down, text };
}

export function condition(node) {
  // A drained node is expected to go down, and is no cause for alarm when it does.
  if (node.drained) return "drained";
  if (node.state === "up" && node.origins_down?.length) return "stranded";
  if (node.state === "up" && node.has_drifted) return "drifted";
  return node.state === "up" && node.load >= 1 ? "full" : node.state;
}

export function badge({ sign, tone }, text) {
  return h("span", { class: `badge ${tone}` }, h("span", { "aria-hidden": "true" }, sign), " ", text);
}

const word = (name) => CONDITIONS[name].word ?? name;
const serves = (node) => node.state === "up" && !node.drained;
const requests = (edge) => edge.requests_per_second;

/** Regions share a row while they fit in it whole. */
function rowsOfCards({ regions, edges }) {
  let [rows, free] = [0, 0];
  for (const name of regions) {
    const cards = Math.max(edges.filter((edge) => edge.region === name).length, 1);
    if (cards > free) [rows, free] = [rows + Math.ceil(cards / CARDS_IN_A_ROW), CARDS_IN_A_ROW];
    free -= cards;
  }
  return rows;
}

function hitRatio(edges) {
  const known = edges.filter((edge) => edge.hit_ratio !== null && serves(edge));
  // The small weight lets idle edges count alike, where there would be nothing to divide by.
  const weight = (edge) => requests(edge) + 1e-6;
  return known.length ? sum(known, (edge) => edge.hit_ratio * weight(edge)) / sum(known, weight) : null;
}

function figures(edges) {
  const figure = (name, value, unit) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, value, unit && h("small", {}, ` ${unit}`)));
  return [
    figure("Requests", rate(sum(edges, requests)), "/s"),
    figure("Sent", ...bandwidth(sum(edges, (edge) => edge.bytes_per_second))),
    figure("Hit ratio", percent(hitRatio(edges))),
    figure("Edges serving", edges.filter(serves).length, `of ${edges.length}`),
  ];
}

function router(node) {
  const name = condition(node);
  return h("li", { title: node.addresses.join(", ") }, h("b", {}, node.name), " ", badge(CONDITIONS[name], word(name)), " ", runs(node));
}

function runs({ runs }) {
  return runs && h("small", { class: "runs quiet" }, `config ${runs.bundle ?? runs.config.slice(0, 8)}, v${runs.program}`);
}

function trouble(node) {
  if (condition(node) === "drifted") return node.runs.refusal ?? "Runs another config than this router";
  if (node.dead_addresses?.length) return `Does not answer at ${node.dead_addresses.join(", ")}`;
  if (node.state === "up") return node.origins_down?.length > 0 && `Cannot reach the origin of ${node.origins_down.join(", ")}`;
  return [
    h("b", {}, `${node.state} for ${duration(node.state_seconds)}`),
    node.cause && ` ${node.cause}`,
    node.reached_by.length > 0 && `. It answers ${node.reached_by.join(", ")}, so it keeps its clients.`,
  ];
}

/** The causes that a tile or a router's badge has no room for, newest first. */
function problems(nodes) {
  const down = nodes.filter((node) => ["down", "stranded", "drifted"].includes(condition(node)));
  down.sort((a, b) => a.state_seconds - b.state_seconds);
  const line = (node) => h("li", {}, badge(CONDITIONS[condition(node)], node.name), " ", trouble(node));
  return h(
    "ul",
    { class: "problems" },
    down.slice(0, MOST_PROBLEMS).map(line),
    down.length > MOST_PROBLEMS && h("li", { class: "quiet" }, `and ${down.length - MOST_PROBLEMS} more`),
  );
}

function region(status, name, dense) {
  const edges = status.edges.filter((edge) => edge.region === name);
  const summary = [
    `${edges.filter(serves).length} of ${edges.length}`,
    `${rate(sum(edges, requests))}/s`,
    `${percent(hitRatio(edges))} hits`,
  ];
  const item = (edge) =>
    dense
      ? h("button", { "data-edge": edge.name, "aria-expanded": String(opened.has(edge.name)) },
        opened.has(edge.name) ? card(edge) : tile(edge))
      : card(edge);
  return h(
    "div",
    { class: "region", "--hue": colour(status, name), "--edges": Math.max(edges.length, 1) },
    h("h2", {}, h("span", { class: "swatch" }, name), " ", h("span", { class: "quiet" }, summary.join(" · "))),
    h("div", { class: "edges" }, edges.map(item),
      edges.length === 0 && h("p", { class: "empty" }, "No edges: its clients go to other regions.")),
  );
}

function card(edge) {
  const name = condition(edge);
  const fact = (label, value) => h("span", {}, h("b", {}, value), " ", label);
  const [sent, unit] = bandwidth(edge.bytes_per_second);
  const notes = [...edge.addresses, ...(edge.foreign ? ["not Waypost"] : [])];
  return h(
    "div",
    { class: `edge card ${name}` },
    h("div", { class: "row" }, h("b", { class: "name" }, edge.name), badge(CONDITIONS[name], word(name))),
    h("div", { class: "address quiet" }, notes.join(", "), " ", runs(edge)),
    edge.state !== "down" && [
      h("div", { class: "load" }, h("b", {}, percent(edge.load)), edge.load === null ? " no capacity set" : " load"),
      h("div", { class: "meter", "--fill": Math.min(edge.load ?? 0, 1) }),
      h("div", { class: "facts" }, fact("req/s", rate(requests(edge))), fact(unit, sent), fact("hits", percent(edge.hit_ratio))),
    ],
    trouble(edge) && h("div", { class: "cause" }, trouble(edge)),
  );
}

function tile(edge) {
  const name = condition(edge);
  const value = edge.load === null ? `${rate(requests(edge))}/s` : percent(edge.load);
  const facts = `${rate(requests(edge))}/s · ${percent(edge.hit_ratio)} hits`;
  const { sign } = CONDITIONS[name];
  return h(
    "div",
    {
      class: `edge tile ${name}`,
      title: `${edge.name}: ${word(name)} · ${facts}`,
      "--fill": edge.state === "down" ? 0 : Math.min(edge.load ?? 0, 1),
    },
    h("span", { class: "name" }, edge.name),
    name === "up" ? h("span", {}, value) : h("b", { role: "img", "aria-label": word(name) }, sign),
    h("small", {}, ["up", "full"].includes(name) ? facts : word(name)),
  );
}
