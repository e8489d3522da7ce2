// The view of one volume.

import * as actions from "./actions.js";
import {dataMapCard} from "./data_map.js";
import {h} from "./dom.js";
import * as format from "./format.js";
import {jobsCard} from "./jobs.js";
import {lineageCard} from "./lineage.js";
import {badge, button, card, health, noteOn, reliesOnSource, remark, table} from "./parts.js";

/** @param {Volume} volume */
function toolsFor(volume) {
  const hasContent = !volume.dataSource || volume.cloneStatus?.state === "completed";
  const isShallow = volume.cloneMode === "shallow";
  return [
    hasContent && [
      volume.endpoint ? button("Detach", () => actions.detach(volume)) : button("Attach", () => actions.attach(volume)),
      !isShallow && button("Snapshot", () => actions.takeSnapshot(volume)),
      button("Clone", () => actions.clone(volume), "primary"),
      !isShallow && reliesOnSource(volume) && button("Flatten", () => actions.flatten(volume)),
    ],
    button("Delete", () => actions.deleteVolume(volume), "danger"),
  ];
}

/** @param {Volume} volume */
function factsCard(volume) {
  /** @type {[string, Child][]} */
  const facts = [
    ["Note", noteOn(volume)],
    ["Size", format.size(volume.size)],
    ["Used", `${format.size(volume.actualSize)} on each replica`],
    ["Shared", Number(volume.sharedSize) > 0 && `${format.size(volume.sharedSize)} more, with its source`],
    ["Depth", `${format.count(volume.depth, "layer")} beneath the head`],
    ["Endpoint", volume.endpoint && h("code", {}, volume.endpoint)],
    ["Source", volume.dataSource && `${volume.dataSource} (${volume.cloneMode})`],
    ["Backing image", volume.backingImage],
    ["Created", format.time(volume.created)],
    ["Labels", Object.keys(volume.labels).length > 0 && format.labels(volume.labels).map(text => h("div", {}, text))],
  ];
  return card("Facts", false,
    h("dl", {}, facts.filter(([, value]) => value).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)])));
}

/** @param {Volume} volume */
const replicasCard = ({replicas, cloneMode}) => card("Replicas", false,
  replicas.length === 0 ? remark(cloneMode === "shallow" ? "It reads from those of its source." : "It has none.")
    : table(["Node", "Mode", "Name", "Note"],
      replicas.map(each => [each.name, each.node, badge(each.mode), each.name, each.reason])));

/** @param {VolumeEvent[]} events */
const eventsCard = events => card("Events", false, table(["Time", "Job", "Event"],
  events.map(({time, job, message, warning}) => /** @type {[string, ...Child[]]} */ (
    [time + message, format.time(time), job, h("span", {class: warning && "bad"}, warning && "warning: ", message)]
  )).reverse()));

/** @param {Cluster} cluster @param {string} name @param {VolumeEvent[]} events @param {() => void} redraw */
export function volumeView(cluster, name, events, redraw) {
  const volume = cluster.volumes.find(each => each.name === name);
  const heading = h("h1", {tabindex: -1}, name);
  if (!volume)
    return [h("div", {class: "bar"}, heading), h("p", {}, "There is no such volume. ", h("a", {href: "#/"}, "All volumes"))];
  const mayChange = cluster.mayChange && !volume.deleting;
  const jobs = cluster.jobs.filter(job => job.volume === name || job.from.split("/")[2] === name);
  return [
    h("div", {class: "bar"}, h("a", {href: "#/"}, "Volumes"), "/", heading, badge(health(volume)), badge(volume.state),
      h("span", {class: "tools"}, mayChange && toolsFor(volume))),
    jobs.length > 0 && jobsCard(jobs),
    lineageCard(volume, cluster.volumes, mayChange),
    h("div", {class: "pair"}, factsCard(volume), dataMapCard(volume, redraw)),
    replicasCard(volume),
    eventsCard(events),
  ];
}
