// The hot keys, each with a bar that divides its requests among edges.

import { byId, h, show } from "./dom.js";
import { colour, count, percent, rate, sum, visible } from "./format.js";

/** A key on more edges than this is divided by region. */
const MOST_PARTS = 7;
/** The router keeps no more of a key than this. */
const LONGEST_KEY = 200;
/** The end of a path tells keys apart, so a long one is shortened before these characters. */
const TAIL = 12;

export function showKeys(status) {
  const keys = status.hot_keys.toSorted((a, b) => b.requests_per_second - a.requests_per_second);
  show(
    byId("keys"),
    keys.length
      ? h("ol", {}, keys.map((key) => row(status, key)))
      : h("p", { class: "empty" }, "No URL or name stands out."),
  );
}

function row(status, key) {
  // In the config's order, so that parts of about one size do not change places at every update.
  const shares = new Map(key.edges.map(({ edge, share }) => [edge, share]));
  const edges = status.edges.filter(({ name }) => shares.has(name))
    .map(({ name, region }) => ({ label: name, region, share: shares.get(name) }));
  const regions = status.regions.flatMap((region) => {
    const own = edges.filter((edge) => edge.region === region);
    return own.length ? [{ label: `${region} ×${own.length}`, region, share: sum(own, ({ share }) => share) }] : [];
  });
  const part = ({ label, region, share }) =>
    h("span", { "--share": share, "--hue": colour(status, region), title: `${label}: ${percent(share)}` },
      h("span", {}, h("b", {}, label), ` ${percent(share)}`));
  const reach = [
    key.via === "dns" && "DNS",
    count(edges.length, "edge"),
    regions.length > 1 && count(regions.length, "region"),
  ];
  return h(
    "li",
    {},
    h("div", { class: "row" },
      link(status, key),
      h("span", { class: "quiet" }, reach.filter(Boolean).join(" · ")),
      h("b", { class: "rate" }, `${rate(key.requests_per_second)}/s`)),
    h("div", { class: "spread" }, (edges.length > MOST_PARTS ? regions : edges).map(part)),
  );
}

function link(status, key) {
  const isWhole = [...key.key].length < LONGEST_KEY;
  const url = isWhole && urlOf(status, key);
  const text = [...visible(key.key), ...(isWhole ? "" : "…")];
  return h(
    "a",
    { class: "key", href: url && `?${new URLSearchParams({ url })}`, title: text.join("") },
    h("span", {}, text.slice(0, -TAIL).join("")),
    h("span", {}, text.slice(-TAIL).join("")),
  );
}

/** A URL that is steered by this key. Null for a key of which this router knows only the hash. */
function urlOf({ zone }, { key, via }) {
  if (via === "dns") return key.includes(".") ? `${key}/` : null;
  const slash = key.indexOf("/");
  return slash < 0 ? null : `go.${key.slice(0, slash)}.${zone}${key.slice(slash)}`;
}
