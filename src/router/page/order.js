// Asks for the token, and makes one change. The token is kept nowhere.

import { change, Refusal } from "./api.js";
import { byId, h, show } from "./dom.js";

const [dialog, form] = [document.querySelector("dialog"), byId("confirm")];
let pending = null;

/** `what` completes the verb, as in "Purge" and "/a.css". */
export function order(verb, what, operation, fields) {
  pending = { verb, what, operation, fields };
  show(byId("order"), `${verb} ${what}?`);
  show(byId("go"), verb);
  show(byId("refused"));
  dialog.showModal();
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { verb, what, operation, fields } = pending;
  byId("go").disabled = true;
  try {
    const outcome = await change(operation, fields, encodeURI(form.elements.token.value.trim().toWellFormed()));
    const behind = [...outcome.edges_behind ?? [], ...outcome.routers_behind];
    const caveat = (behind.length > 0 && `, but not yet at ${behind.join(", ")}`) || (outcome.all_edges_drained && ", and no edge is left");
    show(byId("done"), h("span", { class: `badge ${caveat ? "warn" : "good"}` }, `${verb} ${what}: done${caveat || ""}`));
    dialog.close();
  } catch (error) {
    const reason = error instanceof Refusal ? error.message : "The router did not answer, so this may or may not be done.";
    show(byId("refused"), error.status === 401 ? "That is not the token." : reason);
  }
  byId("go").disabled = false;
});
byId("cancel").addEventListener("click", () => dialog.close());
dialog.addEventListener("close", () => form.reset());
