// Keeps asking the manager, and draws the view that the address names.

import {get, messageOf, Refusal, volumePath} from "./api.js";
import {byId, show} from "./dom.js";
import {sampleJobs} from "./jobs.js";
import {overview} from "./overview.js";
import {callerView, signInView} from "./sign_in.js";
import {volumeView} from "./volume.js";

const POLL_MILLISECONDS = 1000;
// A large cluster's listing is slow, and the manager has better things to do.
const REST_PER_WORK = 5;

/** @type {Cluster | undefined} */
let cluster;
/** @type {{name: string, events: VolumeEvent[]}} */
let story = {name: "", events: []};
let timer = 0;
let latestPoll = 0;

const volumeInAddress = () => location.hash.match(/^#\/volumes\/(.+)/)?.[1] ?? "";

function draw() {
  if (!cluster) return;
  const name = volumeInAddress();
  document.title = name ? `${name} · Drover` : "Drover";
  show(byId("view"), name ? volumeView(cluster, name, story.name === name ? story.events : [], draw) : overview(cluster, draw));
}

/** @param {string} name @returns {Promise<VolumeEvent[]>} */
const eventsOf = async name => name ? get(`${volumePath(name)}/events`).then(list => list.items, () => []) : [];

/** @param {string} text */
function showTrouble(text) {
  show(byId("trouble"), text);
  byId("view").classList.toggle("stale", text !== "");
}

function askForToken() {
  cluster = undefined;
  showTrouble("");
  show(byId("caller"), "");
  show(byId("view"), signInView(poll));
  byId("view").querySelector("input")?.focus();
}

async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  const began = performance.now();
  const name = volumeInAddress();
  try {
    const {role} = await get("caller");
    const [volumes, jobs, nodes, events] = await Promise.all([get("volumes"), get("jobs"), get("nodes"), eventsOf(name)]);
    if (thisPoll !== latestPoll) return;
    cluster = {mayChange: role !== "read-only", volumes: volumes.items, jobs: jobs.items, nodes: nodes.items};
    story = {name, events};
    sampleJobs(cluster.jobs, performance.now() / 1000);
    showTrouble("");
    show(byId("caller"), callerView(role, poll));
    draw();
  } catch (error) {
    if (thisPoll !== latestPoll) return;
    if (error instanceof Refusal && error.status === 401) return askForToken();
    showTrouble(`This page is out of date: ${messageOf(error)}. It keeps trying.`);
  }
  if (!document.hidden) timer = setTimeout(poll, Math.max(POLL_MILLISECONDS, REST_PER_WORK * (performance.now() - began)));
}

addEventListener("hashchange", () => {
  draw();
  document.querySelector("h1")?.focus();
  poll();
});
addEventListener("cluster-changed", poll);
document.addEventListener("visibilitychange", () => document.hidden || poll());
poll();
