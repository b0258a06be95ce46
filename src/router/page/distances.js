// The round trips between regions, as a table with a bar in each cell.

import { byId, h, show } from "./dom.js";
import { colour } from "./format.js";

export function showDistances(status) {
  const { round_trips } = status;
  byId("distances").hidden = round_trips.length === 0;
  const millis = new Map(round_trips.map(({ from, to, millis }) => [`${from} ${to}`, millis]));
  const measured = new Set(round_trips.flatMap(({ from, to }) => [from, to]));
  const regions = status.regions.filter((name) => measured.has(name));
  const longest = Math.max(...millis.values(), 1);
  const heading = (name, scope) =>
    h("th", { scope, "--hue": colour(status, name) }, h("span", { class: "swatch" }, name));
  const cell = (from, to) => {
    const time = millis.get(`${from} ${to}`);
    if (time === undefined) return h("td", { class: "quiet" }, from === to ? "" : "–");
    const bar = { class: "bar", "--hue": colour(status, to), "--fill": time / longest };
    return h("td", { title: `${from} to ${to}` }, h("div", bar, time.toFixed(time < 10 ? 1 : 0)));
  };
  show(
    byId("matrix"),
    h("thead", {}, h("tr", {}, h("td", {}), regions.map((to) => heading(to, "col")))),
    h("tbody", {}, regions.map((from) => h("tr", {}, heading(from, "row"), regions.map((to) => cell(from, to))))),
  );
}
