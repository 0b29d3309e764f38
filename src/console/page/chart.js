// The chart of a bearer's recent load.

import { h } from "./dom.js";
import { MINUTE, SECOND, number } from "./format.js";

/** @import { Bearer } from "./types.js" */

const HEIGHT = 100;
/** The top of the chart is this much above the GBR or the peak, so that neither touches it. */
const HEADROOM = 1.1;

/**
 * Splits the samples into runs without a missing value, and gives each run as a stepped line.
 * @param {(number | null)[]} samples
 * @param {(kbps: number) => string} y
 */
function steps(samples, y) {
  /** @type {{start: number, path: string}[]} */
  const runs = [];
  let run = null;
  for (const [index, kbps] of samples.entries()) {
    if (kbps === null) {
      run = null;
    } else if (run) {
      run.path += `V${y(kbps)}h1`;
    } else {
      run = { start: index, path: `M${index} ${y(kbps)}h1` };
      runs.push(run);
    }
  }
  return runs;
}

/**
 * @param {Bearer} bearer
 * @param {number} sampleSeconds
 */
export function loadChart({ recent_kbps: samples, gbr_kbps: gbr }, sampleSeconds) {
  const peak = Math.max(0, ...samples.map((kbps) => kbps ?? 0));
  const top = Math.max(gbr ?? 0, peak, 1) * HEADROOM;
  /** @param {number} kbps */
  const y = (kbps) => (HEIGHT * (1 - kbps / top)).toFixed(1);
  const runs = steps(samples, y);
  const minutes = number((samples.length * sampleSeconds * SECOND) / MINUTE);
  const limit = gbr === null ? "" : `, against a GBR of ${number(gbr)} kbit/s`;
  const chart = h(
    "svg",
    {
      viewBox: `0 0 ${samples.length} ${HEIGHT}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `The peak load of the last ${minutes} minutes was ${number(peak)} kbit/s${limit}.`,
    },
    h("path", {
      class: "fill",
      d: runs.map((run) => `${run.path}V${HEIGHT}H${run.start}z`).join(""),
    }),
    h("path", { class: "line", d: runs.map((run) => run.path).join("") }),
    gbr !== null && h("path", { class: "limit", d: `M0 ${y(gbr)}H${samples.length}` }),
  );
  const axis = [`−${minutes} min`, `peak ${number(peak)} kbit/s`, "now"];
  return h(
    "div",
    { class: "chart" },
    chart,
    h(
      "div",
      { class: "chart-axis", "aria-hidden": "true" },
      axis.map((text) => h("span", {}, text)),
    ),
  );
}
