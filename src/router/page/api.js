// Reads the router's API, wherever a reverse proxy has put it.

const TIMEOUT_MILLIS = 4000;

/** The router understood the request, and says what is wrong with it. */
export class Refusal extends Error {}

export async function ask(operation, query = {}) {
  // Not the document's own URL: a kiosk may have put a password in that, which `fetch` refuses.
  const url = new URL(`api/${operation}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => null);
  throw body?.error ? new Refusal(body.error) : new Error(`HTTP status ${response.status}`);
}
