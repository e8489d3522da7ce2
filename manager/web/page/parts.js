// What several views are made of.

import {h} from "./dom.js";

/** @type {Record<string, string>} */
const TONES = {
  healthy: "good", ready: "good", RW: "good", running: "good",
  degraded: "fair", draining: "fair", WO: "fair", queued: "fair", waiting: "fair",
  faulted: "bad", down: "bad", ERR: "bad", failed: "bad",
};

/** @param {string} word */
export const badge = word => h("span", {class: `badge ${TONES[word] ?? "faint"}`}, word);

/** @param {Volume} volume */
export function health({robustness, cloneStatus, dataSource}) {
  // A clone has no health until it is whole.
  const isOnItsWay = dataSource && !["completed", "failed"].includes(cloneStatus?.state ?? "");
  return robustness === "unknown" && isOnItsWay ? "cloning" : robustness;
}

/** @param {string} name */
export const volumeLink = name => h("a", {href: `#/volumes/${encodeURIComponent(name)}`}, name);

/** @param {string} title @param {Child} tools @param {Child[]} content */
export const card = (title, tools, ...content) =>
  h("section", {"data-key": title, "aria-label": title},
    h("div", {class: "bar"}, h("h2", {}, title), h("span", {class: "tools"}, tools)), content);

/** @param {string} text */
export const remark = text => h("p", {class: "faint"}, text);

/** @param {string[]} headings @param {[key: string, ...cells: Child[]][]} rows */
export const table = (headings, rows) =>
  h("table", {},
    h("thead", {}, h("tr", {}, headings.map(heading => h("th", {scope: "col"}, heading)))),
    h("tbody", {}, rows.map(([key, ...cells]) => h("tr", {"data-key": key}, cells.map(cell => h("td", {}, cell))))));

/** @param {string} label @param {() => void} onclick @param {string} [style] @param {string} [fullLabel] */
export const button = (label, onclick, style, fullLabel) =>
  h("button", {type: "button", class: style, "data-key": label, "aria-label": fullLabel, onclick}, label);

/** @param {number} part @param {number} whole @param {string} label */
export const gauge = (part, whole, label) => h("progress", {value: part, max: whole || 1, "aria-label": label});

// Why a volume is not as it should be.
/** @param {Volume} volume */
export function noteOn(volume) {
  if (volume.cloneStatus?.state === "failed") return `the clone has failed: ${volume.cloneStatus.error}`;
  return volume.reason || volume.warnings.join("; ") || (volume.flatten?.state === "failed" ? `the flatten has failed: ${volume.flatten.error}` : "");
}

// It reads from its source, or shares its layers.
/** @param {Volume} volume */
export const reliesOnSource = volume => volume.origin !== undefined || volume.cloneDepth > 0;
