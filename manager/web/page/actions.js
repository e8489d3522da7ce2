// The changes that a user can ask for.

import {call, volumePath} from "./api.js";
import {ask, field} from "./dialog.js";
import {h} from "./dom.js";

const MODES = [
  ["full-copy", "Copies the data first, and is independent from then on."],
  ["linked", "Ready at once. Shares its source's layers, on the same nodes."],
  ["lazy", "Ready at once, on any nodes. Fetches the data in the background."],
  ["shallow", "A read-only view of a snapshot, which takes no space."],
];

/** @param {string} text */
const paragraph = text => h("p", {}, text);

// The API takes a repeated request for success, but here the user expects something new.
/** @param {string} path @param {{name: string} & Record<string, unknown>} request */
async function create(path, request) {
  if (!(await call("POST", path, request)).isNew) throw new Error(`${request.name} already exists; choose another name`);
}

export const createVolume = () => ask({
  title: "Create a volume",
  content: [field("Name", "name"), field("Size", "size", {placeholder: "10GiB"}),
            field("Replicas", "replicas", {type: "number", min: 1, max: 16, required: false, placeholder: "The cluster's default"})],
  verb: "Create",
  async submit({name, size, replicas}) {
    await create("volumes", {name, size, numberOfReplicas: replicas || undefined});
    return `Created ${name}.`;
  },
});

/** @param {Volume} volume */
export const takeSnapshot = volume => ask({
  title: `Take a snapshot of ${volume.name}`,
  content: field("Name", "name"),
  verb: "Take",
  async submit({name}) {
    await create(`${volumePath(volume.name)}/snapshots`, {name});
    return `Taking the snapshot ${name}.`;
  },
});

/** @param {Volume} volume @param {string} [chosen] A snapshot's name. */
export const clone = (volume, chosen = "") => ask({
  title: `Clone ${volume.name}`,
  content: [
    field("Name of the clone", "name"),
    h("label", {}, "From", h("select", {name: "snapshot"},
      ["", ...volume.snapshots.filter(each => each.state === "ready").map(each => each.name)].map(
        name => h("option", {value: name, selected: name === chosen}, name || "The volume as it is now")))),
    h("fieldset", {}, h("legend", {}, "Mode"), MODES.map(([mode, meaning], index) => h("label", {},
      h("input", {type: "radio", name: "mode", value: mode, checked: index === 0}), mode,
      h("span", {class: "faint"}, meaning)))),
  ],
  verb: "Clone",
  async submit({name, snapshot, mode}) {
    if (mode === "shallow" && !snapshot && volume.cloneMode !== "shallow")
      throw new Error("a shallow volume reads a snapshot; choose one under From, or take one first");
    const dataSource = snapshot ? `snap://${volume.name}/${snapshot}` : `vol://${volume.name}`;
    await create("volumes", {name, dataSource, cloneMode: mode});
    return `Cloning ${volume.name} to ${name}.`;
  },
});

/** @param {Volume} volume @param {string} verb @param {string} action @param {string} meaning */
const confirmAction = (volume, verb, action, meaning) => ask({
  title: `${verb} ${volume.name}?`,
  content: paragraph(meaning),
  verb,
  async submit() {
    await call("POST", `${volumePath(volume.name)}/${action}`, {});
    return `${verb}ing ${volume.name}.`;
  },
});

/** @param {Volume} volume */
export const flatten = volume => confirmAction(volume, "Flatten", "flatten",
  "It gets its own copy of what it has from its source, which takes space on each of its nodes. It stays usable meanwhile.");

/** @param {Volume} volume */
export const attach = volume => confirmAction(volume, "Attach", "attach", "It is served by NBD until you detach it.");

/** @param {Volume} volume */
export const detach = volume => confirmAction(volume, "Detach", "detach",
  "Its NBD clients are disconnected. If Kubernetes or an import holds it, it stays attached.");

/** @param {Volume} volume */
export const deleteVolume = volume => ask({
  title: `Delete ${volume.name}?`,
  content: [
    paragraph("Its data and its snapshots are lost for good. Its clones, backups and kept snapshots stay."),
    volume.endpoint && h("p", {class: "bad"}, "It is attached, and its clients will be cut off."),
    field("Type its name to confirm", "name"),
  ],
  verb: "Delete",
  isDangerous: true,
  async submit({name}) {
    if (name !== volume.name) throw new Error(`that is not ${volume.name}`);
    await call("DELETE", volumePath(name));
    location.hash = "#/";
    return `Deleting ${name}.`;
  },
});

/** @param {Volume} volume @param {string} name */
export const deleteSnapshot = (volume, name) => ask({
  title: `Delete the snapshot ${name}?`,
  content: paragraph(`${volume.name} can then no longer go back to it. Its clones keep their data.`),
  verb: "Delete",
  isDangerous: true,
  async submit() {
    await call("DELETE", `${volumePath(volume.name)}/snapshots/${encodeURIComponent(name)}`);
    return `Deleting the snapshot ${name}.`;
  },
});
