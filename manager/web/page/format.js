// Figures as people read them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/** @param {string | number} bytes */
export function size(bytes) {
  let value = Number(bytes);
  let unit = 0;
  for (; value >= 1024; unit++) value /= 1024;
  return `${Number(value.toFixed(value < 100 && unit > 0 ? 1 : 0))} ${UNITS[unit]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** @param {string} [stamp] */
export const time = stamp => stamp ? new Date(stamp).toLocaleString([], {dateStyle: "medium", timeStyle: "medium"}) : "";

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

/** @param {Labels} labels */
export const labels = labels => Object.entries(labels).map(([key, value]) => `${key}=${value}`).sort();
