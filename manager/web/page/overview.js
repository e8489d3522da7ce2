// The first view: volumes, transfers and nodes.

import {createVolume} from "./actions.js";
import {h} from "./dom.js";
import * as format from "./format.js";
import {jobsCard} from "./jobs.js";
import {badge, button, card, gauge, health, noteOn, remark, table, volumeLink} from "./parts.js";

const MOST_ROWS = 200;

let filter = "";

/** @param {Volume} volume */
function matches(volume) {
  const words = [volume.name, volume.state, health(volume), ...format.labels(volume.labels)];
  return words.some(word => word.toLowerCase().includes(filter.trim().toLowerCase()));
}

/** @param {Volume} volume @returns {[string, ...Child[]]} */
function volumeRow(volume) {
  const whole = volume.replicas.filter(replica => replica.mode === "RW").length;
  return [
    volume.id, volumeLink(volume.name), badge(health(volume)), volume.state, format.size(volume.size),
    [format.size(volume.actualSize),
     Number(volume.sharedSize) > 0 && h("span", {class: "faint"}, ` + ${format.size(volume.sharedSize)} shared`)],
    volume.cloneMode === "shallow" ? "" : `${whole} of ${volume.numberOfReplicas}`,
    volume.dataSource && [volume.dataSource, h("span", {class: "faint"}, ` ${volume.cloneMode}`)],
    noteOn(volume),
  ];
}

/** @param {Cluster} cluster @param {() => void} redraw */
function volumesCard({volumes, mayChange}, redraw) {
  const found = volumes.filter(matches);
  const oninput = (/** @type {{target: HTMLInputElement}} */ event) => {
    filter = event.target.value;
    redraw();
  };
  const tools = [
    h("input", {type: "search", value: filter, placeholder: "Name, label or health", "aria-label": "Filter", oninput}),
    mayChange && button("Create volume", createVolume, "primary"),
  ];
  if (found.length === 0) return card("Volumes", tools, remark(volumes.length ? "None matches." : "There are none yet."));
  return card("Volumes", tools,
    table(["Name", "Health", "State", "Size", "Used", "Replicas", "Source", "Note"],
      found.slice(0, MOST_ROWS).map(volumeRow)),
    found.length > MOST_ROWS && remark(`And ${found.length - MOST_ROWS} more. The filter finds them.`));
}

/** @param {ClusterNode} node @returns {[string, ...Child[]]} */
function nodeRow(node) {
  const capacity = Number(node.capacityBytes);
  return [
    node.name, node.name, [badge(node.ready ? "ready" : "down"), node.draining && [" ", badge("draining")]],
    node.address, node.zone, `${node.replicaCount}`, format.size(node.scheduledBytes),
    node.ready && [gauge(capacity - Number(node.freeBytes), capacity, `Space in use on ${node.name}`),
                   `${format.size(node.freeBytes)} free of ${format.size(capacity)}`],
    node.orphans.length > 0 ? `orphans: ${node.orphans.join(", ")}` : node.reason,
  ];
}

/** @param {Cluster} cluster */
function summaryOf({volumes, nodes}) {
  const ailing = ["degraded", "faulted"].map(word => [volumes.filter(each => each.robustness === word).length, word]);
  return [format.count(volumes.length, "volume"), ...ailing.filter(([number]) => number).map(pair => pair.join(" ")),
          `${nodes.filter(node => node.ready).length} of ${format.count(nodes.length, "node")} ready`].join(" · ");
}

/** @param {Cluster} cluster @param {() => void} redraw */
export const overview = (cluster, redraw) => [
  h("div", {class: "bar"}, h("h1", {tabindex: -1}, "Cluster"), h("span", {class: "faint"}, summaryOf(cluster))),
  volumesCard(cluster, redraw),
  jobsCard(cluster.jobs),
  card("Nodes", false, cluster.nodes.length === 0 ? remark("No agent has registered yet.")
    : table(["Name", "State", "Address", "Zone", "Replicas", "Scheduled", "Disk", "Note"], cluster.nodes.map(nodeRow))),
];
