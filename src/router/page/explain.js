// The explain box. Its question is the page's own query, so that a link can ask it.

import { ask, Refusal } from "./api.js";
import { byId, h, show } from "./dom.js";
import { badge } from "./fleet.js";
import { count, percent, visible } from "./format.js";

/** Edges listed after the last one that is taken. */
const SPARES = 2;
const VERDICTS = {
  taken: { sign: "➜", tone: "good", text: "taken" },
  spare: { sign: "·", tone: "idle", text: "not needed" },
  full: { sign: "▲", tone: "warn", text: "skipped: full" },
  warming_up: { sign: "◔", tone: "warn", text: "skipped: warming up" },
  leaving: { sign: "◐", tone: "idle", text: "skipped: shutting down" },
  down: { sign: "✕", tone: "bad", text: "skipped: down" },
  drained: { sign: "○", tone: "idle", text: "skipped: drained" },
  no_origin: { sign: "⊘", tone: "bad", text: "skipped: cannot reach the origin" },
  no_address: { sign: "○", tone: "idle", text: "skipped: no address of this family" },
};

const form = byId("question");
let question = null;

export function startExplain() {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    go(form.elements.url.value);
  });
  byId("keys").addEventListener("click", (event) => {
    const link = event.target.closest("a[href]");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(new URL(link.href).searchParams.get("url"));
    byId("explain").scrollIntoView({ block: "nearest" });
  });
  addEventListener("popstate", readAddress);
  readAddress();
}

export function suggestUrl({ services, zone }) {
  form.elements.url.placeholder = `go.${services[0] ?? "service"}.${zone}/path`;
}

/** Asks again, so that the answer follows the fleet. */
export async function refreshExplain() {
  const asked = question;
  const content = asked && await ask("explain", asked).then(answer, failure);
  if (asked === question) show(byId("answer"), content);
}

function go(url) {
  history.pushState(null, "", `?${new URLSearchParams(questionOf(url, form.elements.client.value))}`);
  readAddress();
}

function readAddress() {
  const query = new URLSearchParams(location.search);
  const [url, client] = ["url", "client"].map((name) => form.elements[name].value = query.get(name) ?? "");
  question = url ? questionOf(url, client) : null;
  refreshExplain();
}

function questionOf(url, client) {
  return client.trim() ? { url: url.trim(), client: client.trim() } : { url: url.trim() };
}

function failure(error) {
  const text = error instanceof Refusal ? visible(error.message) : "The router did not answer.";
  return h("p", { class: "refusal", role: "alert" }, badge(VERDICTS.down, text));
}

function answer({ via, key, region, rule, location, rules, hot, last_resort, edges }) {
  const fact = (name, ...value) => [h("dt", {}, name), h("dd", {}, value)];
  const code = (text) => h("code", {}, visible(text));
  const lastTaken = edges.findLastIndex(({ verdict }) => verdict === "taken");
  const listed = lastTaken < 0 ? edges : edges.slice(0, lastTaken + 1 + SPARES);
  const headings = ["Edge", "Region", "Load", "Share", "Verdict"];
  return [
    h("dl", {},
      fact("Region", h("b", {}, region ?? "none"), h("span", { class: "quiet" }, ` (${rule})`)),
      fact(via === "dns" ? "DNS name" : "Key", code(key), hot && h("span", { class: "quiet" }, " (hot)")),
      location && fact("Redirect", code(location)),
      rules.map(({ number, line, actions }) =>
        fact(`Rule ${number}`, code(actions.join(", ")), h("span", { class: "quiet" }, ` (line ${line})`)))),
    last_resort && h("p", {}, badge(VERDICTS.full, "No edge is up, so those that seem down are offered.")),
    lastTaken < 0 && h("p", {}, badge(VERDICTS.down, "No edge can take this request.")),
    listed.length > 0 && h("table", {},
      h("thead", {}, h("tr", {}, headings.map((heading) => h("th", {}, heading)))),
      h("tbody", {}, listed.map(ranked))),
    listed.length < edges.length && h("p", { class: "quiet" }, `and ${count(edges.length - listed.length, "more edge")}`),
  ];
}

function ranked({ edge, region, load, share, verdict }) {
  const cells = [
    h("b", {}, edge),
    region,
    percent(verdict === "down" ? null : load),
    percent(share || null),
    badge(VERDICTS[verdict], VERDICTS[verdict].text),
  ];
  return h("tr", {}, cells.map((cell) => h("td", {}, cell)));
}
