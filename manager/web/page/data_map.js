// Where a volume has data, and where holes.

import {get, messageOf, volumePath} from "./api.js";
import {h} from "./dom.js";
import * as format from "./format.js";
import {card, remark} from "./parts.js";

const COLUMNS = 64;
const CELL = 10;
// A node reads every block map for it.
const REFRESH_MILLISECONDS = 5000;

/** @type {{id: string, snapshot: string, dueAt: number, map?: DataMap, error?: string}} */
let shown = {id: "", snapshot: "", dueAt: 0};

/** @param {Volume} volume @param {() => void} redraw */
async function refresh(volume, redraw) {
  const asked = shown;
  const began = performance.now();
  asked.dueAt = Infinity;
  try {
    asked.map = await get(`${volumePath(volume.name)}/map?snapshot=${encodeURIComponent(asked.snapshot)}`);
  } catch (error) {
    Object.assign(asked, {map: undefined, error: messageOf(error)});
  }
  asked.dueAt = performance.now() + Math.max(REFRESH_MILLISECONDS, 20 * (performance.now() - began));
  redraw();
}

/** @param {DataMap} map */
function picture(map) {
  const cellBytes = Number(map.cellBytes);
  const total = map.dataBytes.reduce((sum, bytes) => sum + Number(bytes), 0);
  const cells = map.dataBytes.map(Number).map((bytes, index) => h("rect", {
    class: bytes > 0 ? "data" : "hole", "fill-opacity": bytes > 0 && 0.35 + 0.65 * bytes / cellBytes,
    x: index % COLUMNS * CELL, y: Math.floor(index / COLUMNS) * CELL, width: CELL - 1, height: CELL - 1,
  }, h("title", {}, `At ${format.size(index * cellBytes)}: ${bytes > 0 ? `${format.size(bytes)} of data` : "a hole"}`)));
  const summary = `${format.size(total)} of data, and ${format.size(Number(map.size) - total)} of holes.`;
  const viewBox = `0 0 ${COLUMNS * CELL} ${Math.ceil(cells.length / COLUMNS) * CELL}`;
  return [h("svg", {class: "map", viewBox, role: "img", "aria-label": summary}, cells),
          remark(`${summary} A cell is ${format.size(cellBytes)}; the stronger its colour, the more data.`)];
}

/** @param {Volume} volume @param {() => void} redraw */
export function dataMapCard(volume, redraw) {
  const snapshots = volume.snapshots.filter(each => each.state === "ready").map(each => each.name);
  if (shown.id !== volume.id || (shown.snapshot && !snapshots.includes(shown.snapshot)))
    shown = {id: volume.id, snapshot: "", dueAt: 0};
  if (performance.now() >= shown.dueAt) refresh(volume, redraw);
  const onchange = (/** @type {{target: HTMLSelectElement}} */ event) => {
    shown = {id: volume.id, snapshot: event.target.value, dueAt: 0, map: shown.map};
    redraw();
  };
  const choice = h("select", {"aria-label": "Map of", "data-key": volume.id, onchange}, ["", ...snapshots].map(
    name => h("option", {value: name, "data-key": name, selected: name === shown.snapshot}, name || "Now")));
  return card("Data and holes", choice, shown.map ? picture(shown.map) : remark(shown.error ?? "Reading the map."),
    volume.backingImage && remark("The backing image's data is not shown."));
}
