// Talks to the router's API, wherever a reverse proxy has put it.

const READ_MILLIS = 4000;
/** A purge waits for every edge. */
const CHANGE_MILLIS = 35000;

/** The router understood the request, and says what is wrong with it. */
export class Refusal extends Error {}

export function ask(operation, query = {}) {
  return send(operation, query, { signal: AbortSignal.timeout(READ_MILLIS) });
}

export function change(operation, fields, token) {
  const headers = { "Waypost-Token": token };
  return send(operation, {}, { method: "POST", headers, body: JSON.stringify(fields), signal: AbortSignal.timeout(CHANGE_MILLIS) });
}

async function send(operation, query, options) {
  // Not the document's own URL: a kiosk may have put a password in that, which `fetch` refuses.
  const url = new URL(`api/${operation}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  const response = await fetch(url, { cache: "no-store", ...options });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => null);
  const error = body?.error ? new Refusal(body.error) : new Error(`HTTP status ${response.status}`);
  throw Object.assign(error, { status: response.status });
}
