// Transfers, with their rates over the last few seconds.

import * as format from "./format.js";
import {badge, card, gauge, remark, table, volumeLink} from "./parts.js";

const WINDOW_SECONDS = 8;
const MOST_ROWS = 50;

/** @type {Map<string, {at: number, bytes: number}[]>} */
let samples = new Map();

/** @param {Job[]} jobs @param {number} at In seconds. */
export function sampleJobs(jobs, at) {
  samples = new Map(jobs.filter(job => job.state === "running" && Number(job.bytesDone) > 0).map(job => {
    const bytes = Number(job.bytesDone);
    const earlier = (samples.get(job.id) ?? []).filter(each => each.bytes <= bytes);
    while (earlier.length > 1 && at - earlier[0].at > WINDOW_SECONDS) earlier.shift();
    return [job.id, [...earlier, {at, bytes}]];
  }));
}

/** @param {Job} job */
function paceOf(job) {
  const taken = samples.get(job.id) ?? [];
  if (taken.length < 2) return "";
  const [first, last] = [taken[0], taken[taken.length - 1]];
  const rate = (last.bytes - first.bytes) / (last.at - first.at);
  if (rate === 0) return "no data in the last few seconds";
  return `${format.size(rate)}/s, ${format.duration(Math.max(0, Number(job.bytesTotal) - last.bytes) / rate)} left`;
}

/** @param {Job[]} jobs */
export function jobsCard(jobs) {
  if (jobs.length === 0) return card("Transfers", false, remark("No clone, rebuild, flatten, backup or scrub is under way."));
  const runningFirst = [...jobs].sort((left, right) => Number(right.state === "running") - Number(left.state === "running"));
  return card("Transfers", false,
    table(["Volume", "Kind", "From", "To", "State", "Progress", "Rate, or why it waits"],
      runningFirst.slice(0, MOST_ROWS).map(job => [
        job.id, volumeLink(job.volume), job.kind, job.from, job.to, badge(job.state),
        [gauge(Number(job.bytesDone), Number(job.bytesTotal), `${job.kind} of ${job.volume}`),
         Number(job.bytesTotal) > 0 && `${format.size(job.bytesDone)} of ${format.size(job.bytesTotal)}`],
        job.reason || paceOf(job),
      ])),
    jobs.length > MOST_ROWS && remark(`And ${jobs.length - MOST_ROWS} more.`));
}
