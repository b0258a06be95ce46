// Numbers, times and clients' text, as the page spells them.

const HUES = 8;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const timeOfDay = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });

export const sum = (items, valueOf) => items.reduce((total, item) => total + valueOf(item), 0);

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const clock = (millis) => timeOfDay.format(millis);

export const percent = (fraction) => (fraction === null ? "–" : `${Math.round(fraction * 100)}%`);

export function rate(perSecond) {
  return compact.format(perSecond < 10 ? Math.round(perSecond * 10) / 10 : Math.round(perSecond));
}

/** A number and its unit. */
export function bandwidth(bytesPerSecond) {
  let value = bytesPerSecond * 8 / 1000;
  for (const unit of ["kbit/s", "Mbit/s", "Gbit/s"]) {
    if (value < 999.5) return [rate(value), unit];
    value /= 1000;
  }
  return [rate(value), "Tbit/s"];
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** Escapes the characters that would hide, or reorder the text around them. */
export function visible(text) {
  return text.toWellFormed().replace(/[\p{C}\p{Zl}\p{Zp}]/gu, encodeURIComponent);
}

/** A region has the same colour everywhere on the page, and always its name beside it. */
export function colour(status, region) {
  return `var(--hue${Math.max(status.regions.indexOf(region), 0) % HUES})`;
}
