// For a manager that wants a token.

import {forgetToken, hasToken, keepToken} from "./api.js";
import {field} from "./dialog.js";
import {h} from "./dom.js";
import {button} from "./parts.js";

/** @param {() => void} onChange */
export function signInView(onChange) {
  const onsubmit = (/** @type {{target: HTMLFormElement, preventDefault(): void}} */ event) => {
    event.preventDefault();
    // A header takes bytes, and the manager compares those of UTF-8.
    keepToken(String.fromCharCode(...new TextEncoder().encode(`${new FormData(event.target).get("token")}`.trim())));
    event.target.reset();
    onChange();
  };
  return h("section", {class: "sign-in", "data-key": "sign-in"}, h("form", {onsubmit},
    h("h1", {tabindex: -1}, "Sign in"),
    isSecureContext ? [
      h("p", {}, "Give a token from the manager's --tokens file, or come back with a client certificate."),
      field("Token", "token", {type: "password"}),
      h("p", {class: "bad", role: "alert"}, hasToken() && "That token is not known."),
      h("button", {class: "primary"}, "Sign in"),
    ] : h("p", {}, "A token would cross the network in the clear. Give the manager --tls-dir, or reach it by localhost.")));
}

/** @param {string} role @param {() => void} onChange */
export const callerView = (role, onChange) => [role, hasToken() && button("Sign out", () => {
  forgetToken();
  onChange();
}, "small")];
