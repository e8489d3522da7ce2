// A volume's snapshots and clones as a graph: one row for each, with the line to its head running straight down.

import * as actions from "./actions.js";
import {h} from "./dom.js";
import * as format from "./format.js";
import {badge, button, card, health, reliesOnSource, remark, volumeLink} from "./parts.js";

const ROW = 34;
const LANE = 20;
const MOST_CLONES = 200;

/**
 * @typedef {object} Branch
 * @property {string} key
 * @property {"root" | "snapshot" | "head" | "clone"} kind
 * @property {Child} label
 * @property {Branch[]} children
 * @property {string} [edge] How the line from its parent is drawn.
 */

/** @param {(string | false)[]} words */
const details = (...words) => h("span", {class: "faint"}, words.filter(Boolean).join(" · "));

/** @param {Volume} volume @param {Volume[]} all @returns {Branch} */
function rootOf(volume, all) {
  const source = all.find(each => each.id === volume.cloneStatus?.sourceId);
  const label = volume.dataSource ? [source && volumeLink(source.name), details(`cloned from ${volume.dataSource}`)]
                                  : details(volume.backingImage ? `the image ${volume.backingImage}` : "created");
  return {key: "/root", kind: "root", label, children: []};
}

/** @param {Volume} volume @param {Snapshot} snapshot @param {boolean} mayChange @returns {Branch} */
function snapshotBranch(volume, snapshot, mayChange) {
  const {name, state} = snapshot;
  const label = [
    h("strong", {}, name), state !== "ready" && badge(state),
    details(format.time(snapshot.created), format.size(snapshot.actualSize), snapshot.keep && "kept",
      ...format.labels(snapshot.labels), snapshot.error),
    mayChange && state === "ready" && button("Clone", () => actions.clone(volume, name), "small", `Clone ${name}`),
    mayChange && state !== "deleting" &&
      button("Delete", () => actions.deleteSnapshot(volume, name), "small danger", `Delete ${name}`),
  ];
  return {key: name, kind: "snapshot", label, children: []};
}

/** @param {Volume} clone @param {(source: Volume) => Volume[]} clonesOf @returns {Branch} */
function cloneBranch(clone, clonesOf) {
  const isTied = reliesOnSource(clone);
  const isDone = clone.cloneStatus?.state === "completed";
  const label = [volumeLink(clone.name), badge(health(clone)),
                 details(clone.cloneMode, isDone && !isTied && "independent")];
  const children = clonesOf(clone).map(each => cloneBranch(each, clonesOf));
  return {key: clone.id, kind: "clone", label, children, edge: isTied ? "tied" : "copied"};
}

/** @param {Volume} volume @param {Volume[]} all @param {boolean} mayChange */
function treeOf(volume, all, mayChange) {
  const root = rootOf(volume, all);
  const snapshots = new Map(volume.snapshots.map(each => [each.name, snapshotBranch(volume, each, mayChange)]));
  const under = (/** @type {string} */ name) => (snapshots.get(name) ?? root).children;
  for (const {name, parent, state} of volume.snapshots)
    under(["pending", "failed"].includes(state) ? volume.headParent : parent).push(snapshots.get(name) ?? root);
  /** @type {Branch} */
  const head = {key: "/head", kind: "head", label: [h("strong", {}, volume.name), details("now")], children: []};
  under(volume.headParent).push(head);

  let room = MOST_CLONES;
  const clonesOf = (/** @type {Volume} */ source) => {
    const clones = all.filter(each => each.cloneStatus?.sourceId === source.id);
    const shown = clones.slice(0, Math.max(room, 0));
    room -= clones.length;
    return shown;
  };
  // The snapshot that a copy was made from may be gone.
  for (const clone of clonesOf(volume))
    (snapshots.get(clone.cloneStatus?.snapshot ?? "") ?? head).children.push(cloneBranch(clone, clonesOf));
  return {root, leftOut: Math.max(-room, 0)};
}

/** @param {Branch} branch @returns {boolean} */
const leadsToHead = branch => branch.kind === "head" || branch.children.some(leadsToHead);

/** @param {Branch} root */
function layOut(root) {
  /** @typedef {{branch: Branch, x: number, y: number, parent?: Row}} Row */
  /** @type {Row[]} */
  const rows = [];
  const place = (/** @type {Branch} */ branch, /** @type {number} */ x, /** @type {Row | undefined} */ parent) => {
    const row = {branch, x, y: (rows.length + 0.5) * ROW, parent};
    rows.push(row);
    const straight = branch.children.find(leadsToHead) ?? branch.children.find(each => each.kind === "snapshot");
    for (const child of branch.children) if (child !== straight) place(child, x + LANE, row);
    if (straight) place(straight, x, row);
  };
  place(root, LANE / 2, undefined);
  return rows;
}

/** @param {Volume} volume @param {Volume[]} all @param {boolean} mayChange */
export function lineageCard(volume, all, mayChange) {
  const {root, leftOut} = treeOf(volume, all, mayChange);
  const rows = layOut(root);
  const lines = rows.map(({branch, x, y, parent}) => parent && h("path", {
    class: branch.edge,
    d: `M${parent.x} ${parent.y}` + (x === parent.x ? `V${y}` : `V${y - 12}q0 12 12 12H${x}`),
  }));
  const marks = rows.map(({branch: {kind}, x, y}) => kind === "head" || kind === "clone"
    ? h("rect", {class: kind, x: x - 6, y: y - 6, width: 12, height: 12, rx: 3})
    : h("circle", {cx: x, cy: y, r: kind === "root" ? 3 : 5}));
  const width = Math.max(...rows.map(row => row.x)) + LANE;
  return card("Snapshots and clones", h("span", {class: "faint"}, "A clone on a solid line relies on its source"),
    h("div", {class: "lineage"},
      h("svg", {width, height: rows.length * ROW, "aria-hidden": "true"}, h("g", {}, lines), h("g", {}, marks)),
      h("ol", {}, rows.map(({branch}) => h("li", {"data-key": branch.key}, branch.label)))),
    leftOut > 0 && remark(`And ${format.count(leftOut, "more clone")}.`));
}
