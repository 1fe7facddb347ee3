import { byId, element, setText } from "./dom.js";
import { sentence } from "./format.js";

const TOAST_MS = 8000;

let toastTimer;

/**
 * A button that changes something on the server. `run` resolves to a report of what it did.
 * `name` tells it from the same button in other rows; `confirm` is `{ question, detail }`.
 */
export function actionButton({ label, name = label, confirm, run }) {
  const button = element("button", { type: "button", "aria-label": name }, label);
  // Not `disabled`, which would drop the keyboard's focus.
  button.addEventListener("click", async () => {
    if (button.ariaDisabled || (confirm && !await ask(confirm, label))) return;
    button.ariaDisabled = "true";
    try {
      toast(await run(), "done");
    } catch (error) {
      toast(`${label} failed. ${sentence(error.message)}`, "failed");
    }
    button.ariaDisabled = null;
    requestRefresh();
  });
  return button;
}

export function requestRefresh() {
  document.dispatchEvent(new Event("refresh"));
}

function ask({ question, detail }, label) {
  const dialog = byId("confirm");
  setText(byId("confirm-question"), question);
  setText(byId("confirm-detail"), detail);
  setText(byId("confirm-yes"), label);
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}

function toast(text, outcome) {
  const node = byId("toast");
  node.className = outcome;
  setText(node, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => setText(node, ""), TOAST_MS);
}
