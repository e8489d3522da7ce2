// Asking before anything is changed.

import {messageOf} from "./api.js";
import {byId, h} from "./dom.js";
import {button} from "./parts.js";

const NOTICE_MILLISECONDS = 6000;

let noticeTimer = 0;

/** @param {string} text */
function announce(text) {
  byId("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId("notice").replaceChildren(), NOTICE_MILLISECONDS);
}

/** @param {string} label @param {string} name @param {Record<string, string | number | boolean>} [attributes] */
export const field = (label, name, attributes) =>
  h("label", {}, label, h("input", {name, required: true, autocomplete: "off", spellcheck: "false", ...attributes}));

/**
 * Stays open, with the reason, while `submit` fails. What that gives is announced.
 * @param {{title: string, content: Child, verb: string, isDangerous?: boolean,
 *          submit: (values: Record<string, string>) => Promise<string>}} question
 */
export function ask({title, content, verb, isDangerous, submit}) {
  const failure = h("p", {class: "bad", role: "alert"});
  let isBusy = false;
  const onsubmit = async (/** @type {{target: HTMLFormElement, preventDefault(): void}} */ event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    failure.replaceChildren();
    try {
      announce(await submit(Object.fromEntries([...new FormData(event.target)].map(([key, text]) => [key, `${text}`.trim()]))));
      dialog.close();
    } catch (error) {
      dialog.open ? failure.replaceChildren(messageOf(error)) : announce(messageOf(error));
    }
    isBusy = false;
    dispatchEvent(new Event("cluster-changed"));
  };
  const opener = document.activeElement;
  const onclose = () => {
    dialog.remove();
    if (!opener?.isConnected) document.querySelector("h1")?.focus({preventScroll: true});
  };
  // Without fields, Cancel has the focus.
  const dialog = h("dialog", {"aria-label": title, onclose},
    h("form", {onsubmit}, h("h2", {}, title), content, failure,
      h("div", {class: "bar"}, h("span", {class: "tools"}, button("Cancel", () => dialog.close()),
        h("button", {class: isDangerous ? "primary danger" : "primary"}, verb)))));
  document.body.append(dialog);
  dialog.showModal();
}
