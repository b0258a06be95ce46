// Requests a second over the last minutes, stacked by the region of the edges that carry them.

import { byId, h, show } from "./dom.js";
import { condition } from "./fleet.js";
import { clock, colour, rate, sum } from "./format.js";

export const HISTORY_SECONDS = 300;
const SHORTEST_MILLIS = 60_000;
/** A longer time without a sample is drawn as a gap, and not as a slope. */
const GAP_MILLIS = 5000;

export function showChart(status, samples) {
  const chart = byId("chart");
  if (samples.length === 0) return show(chart);
  const em = parseFloat(getComputedStyle(chart).fontSize);
  const { width, height } = chart.getBoundingClientRect();
  const longestName = Math.min(Math.max(2, ...status.regions.map((name) => name.length)), 12);
  const box = { left: 3.2 * em, right: width - (4.5 + 0.6 * longestName) * em, top: 1.6 * em, bottom: height - 1.8 * em };

  const end = samples.at(-1).unix_millis;
  const history = samples.map((sample) => stack(status.regions, sample));
  // Idle minutes before the first request would only squeeze what came after.
  const busy = history.findIndex(({ levels }) => levels.at(-1) >= 0.05);
  const span = Math.max(end - history[Math.max(busy - 3, 0)].millis, SHORTEST_MILLIS);
  const stacks = history.filter(({ millis }) => millis >= end - span);
  const peak = Math.max(...stacks.map(({ levels }) => levels.at(-1)));
  const step = roundUp(Math.max(peak, 4) / Math.min(Math.max((box.bottom - box.top) / (2 * em), 3), 6));
  const steps = Math.max(Math.ceil(peak / step), 2);
  const x = (millis) => box.right - (end - millis) / span * (box.right - box.left);
  const y = (value) => box.bottom - value / (steps * step) * (box.bottom - box.top);
  const frame = { box, em, end, span, x, y };

  const now = rate(sum(Object.values(samples.at(-1).requests_per_second), (value) => value));
  chart.setAttribute("aria-label", `Requests a second: ${now} now, and ${rate(peak)} at the recent peak`);
  show(
    chart,
    h("g", { class: "axis" }, levelLines(frame, step, steps), times(frame)),
    h("g", {}, status.regions.map((name, at) =>
      h("g", { "--hue": colour(status, name) }, runs(stacks).map((run) => band(frame, run, at)))
    )),
    h("g", {}, labels(frame, status, stacks.at(-1).levels)),
    h("g", { class: "outages" }, outages(frame, status)),
  );
}

/** `levels[n]` and `levels[n + 1]` are the bottom and the top of region `n`. */
function stack(regions, { unix_millis, requests_per_second }) {
  const rates = new Map(Object.entries(requests_per_second));
  const levels = [0];
  for (const name of regions) levels.push(levels.at(-1) + (rates.get(name) ?? 0));
  return { millis: unix_millis, levels };
}

function runs(stacks) {
  const found = [];
  stacks.forEach((stack, at) => {
    if (at === 0 || stack.millis - stacks[at - 1].millis > GAP_MILLIS) found.push([]);
    found.at(-1).push(stack);
  });
  return found;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= value);
}

function levelLines({ box, em, y }, step, steps) {
  return Array.from({ length: steps + 1 }, (_, at) => [
    h("path", { d: `M${box.left},${Math.round(y(at * step)) + 0.5}H${box.right}` }),
    h("text", { x: box.left - 0.6 * em, y: y(at * step) + 0.35 * em, "text-anchor": "end" }, rate(at * step)),
  ]);
}

function times({ box, em, end, span, x }) {
  const fits = (millis) => millis / span * (box.right - box.left) > 7 * em;
  const step = [15_000, 30_000, 60_000, 120_000].find(fits) ?? 300_000;
  const marks = [];
  for (let millis = end - end % step; millis >= end - span; millis -= step) {
    marks.push(h("text", { x: x(millis), y: box.bottom + 1.5 * em, "text-anchor": "middle" }, clock(millis)));
  }
  return marks;
}

function band({ x, y }, run, at) {
  const points = (level) => run.map(({ millis, levels }) => `${x(millis).toFixed(1)},${y(levels[level]).toFixed(1)}`);
  const top = `M${points(at + 1).join("L")}`;
  return [h("path", { class: "band", d: `${top}L${points(at).reverse().join("L")}Z` }), h("path", { class: "line", d: top })];
}

/** Each band's name beside it. Where two would overlap, the busier region has the place. */
function labels({ box, em, y }, status, levels) {
  const bands = status.regions.map((name, at) => ({
    name,
    value: levels[at + 1] - levels[at],
    middle: y((levels[at] + levels[at + 1]) / 2),
  }));
  const placed = [];
  for (const band of bands.filter(({ value }) => value >= 0.05).sort((a, b) => b.value - a.value)) {
    if (placed.every(({ middle }) => Math.abs(middle - band.middle) > 1.1 * em)) placed.push(band);
  }
  return placed.map(({ name, value, middle }) =>
    h("text", { class: "label", x: box.right + 0.6 * em, y: middle + 0.35 * em, "--hue": colour(status, name) },
      h("tspan", {}, name), ` ${rate(value)}`)
  );
}

/** A line where each edge that is down went down, named where there is room. */
function outages({ box, em, end, span, x }, { edges }) {
  const recent = edges.filter((edge) => condition(edge) === "down" && edge.state_seconds * 1000 < span);
  let free = Infinity;
  return recent.sort((a, b) => a.state_seconds - b.state_seconds).map((edge) => {
    const [at, text] = [x(end - edge.state_seconds * 1000), `✕ ${edge.name} down`];
    const half = 0.32 * em * text.length;
    const named = at + half < free;
    if (named) free = at - half;
    return [
      h("path", { d: `M${at},${box.top - 0.3 * em}V${box.bottom}` }),
      named && h("text", { x: at, y: box.top - 0.7 * em, "text-anchor": "middle" }, text),
    ];
  });
}
