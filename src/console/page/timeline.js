// Draws a group's history as a chart with a lane for each area, and as a table.

import { classes, column, h, identifier, sortableColumn, state, table } from "./dom.js";
import { DAY, HOUR, MINUTE, SECOND, clock, count, date } from "./format.js";
import { dateAndClock, number, preciseDuration } from "./format.js";

/** @import { Burst, Item, Period } from "./types.js" */

/** @typedef {{zoom: (period: Period) => void, reveal: (item: Item) => void}} Actions */
/** @typedef {Period & {kind: string, first: Item, items: number}} Mark */

const MOST_LANES = 12;
const MOST_TICKS = 8;
/** Marks of one kind are joined if they are closer than this share of the period. */
const RESOLUTION = 1 / 400;
/** The pointer must move this many pixels for a drag. Anything less is a click. */
const SHORTEST_DRAG = 6;
const TICK_STEPS = [
  ...[1, 2, 5, 10, 15, 30].map((seconds) => seconds * SECOND),
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 7].map((days) => days * DAY),
];
const LEGEND = [
  ["burst ok", "Talk burst"],
  ["burst warning", "Burst with a warning"],
  ["burst problem", "Burst with a problem"],
  ["gap ok", "No talk"],
  ["gap unknown", "No records"],
  ["gap problem", "Gap with a fault"],
  ["event ok", "Event"],
  ["event warning", "Warning"],
  ["event problem", "Fault"],
];
/** The causes of gaps in which somebody may have talked, which must not look like silence. */
const UNRECORDED = new Set(["no_history", "standby", "not_recorded"]);
const TYPES = { burst: "Talk burst", gap: "Gap", event: "Event" };

/**
 * @param {number} time
 * @param {Period} period
 */
function shareOf(time, { from, to }) {
  return Math.min(1, Math.max(0, (time - from) / (to - from)));
}

/** @param {number} share */
function percent(share) {
  return `${(100 * share).toFixed(3)}%`;
}

/**
 * Chooses round local times for the axis.
 * @param {Period} period
 */
function ticksOf({ from, to }) {
  const shortest = (to - from) / MOST_TICKS;
  const step = TICK_STEPS.find((each) => each >= shortest) ?? Math.ceil(shortest / DAY) * DAY;
  /** @param {number} time */
  const offsetAt = (time) => new Date(time).getTimezoneOffset() * MINUTE;
  const offset = offsetAt(from);
  const ticks = [];
  for (let round = Math.ceil((from - offset) / step) * step + offset; round <= to; round += step) {
    // Long steps stay on round local times when daylight saving time begins or ends.
    const time = step > HOUR ? round + offsetAt(round) - offset : round;
    const text = step < MINUTE ? clock(time) : clock(time).slice(0, 5);
    ticks.push({ time, label: step >= DAY || text === "00:00" ? date(time) : text });
  }
  return ticks;
}

/**
 * Joins items that could not be told apart on the screen, which bounds the number of elements.
 * @param {Item[]} items
 * @param {Period} period
 */
function marksOf(items, period) {
  const nearby = (period.to - period.from) * RESOLUTION;
  /** @type {Mark[]} */
  const marks = [];
  /** @type {Map<string, Mark>} */
  const latest = new Map();
  for (const item of items) {
    const isUnknown = item.type === "gap" && UNRECORDED.has(item.cause ?? "");
    const kind = `${item.type} ${isUnknown ? "unknown" : item.severity}`;
    const mark = latest.get(kind);
    // An event is drawn as a point, so a joined one must stay near the first.
    if (mark && item.from - (item.type === "event" ? mark.from : mark.to) < nearby) {
      mark.to = Math.max(mark.to, item.to);
      mark.items += 1;
    } else {
      const added = { kind, from: item.from, to: item.to, first: item, items: 1 };
      marks.push(added);
      latest.set(kind, added);
    }
  }
  return marks;
}

/**
 * @param {Mark} mark
 * @param {Period} period
 * @param {Actions} actions
 */
function drawMark({ kind, from, to, first, items }, period, actions) {
  const left = shareOf(from, period);
  const width = first.type === "event" ? null : percent(shareOf(to, period) - left);
  const more = items > 1 ? ` (and ${number(items - 1)} more)` : "";
  return h("div", {
    key: first.key,
    class: `mark ${kind}`,
    style: { left: percent(left), width },
    title: `${clock(from)} ${first.text}${more}`,
    onclick: () => actions.reveal(first),
  });
}

/**
 * Lets the user drag across the lanes to choose a shorter period.
 * @param {PointerEvent & {currentTarget: HTMLElement}} press
 * @param {Period} period
 * @param {Actions} actions
 */
function startDrag(press, period, actions) {
  if (press.button !== 0) {
    return;
  }
  const lanes = press.currentTarget;
  const box = lanes.getBoundingClientRect();
  const edges = { from: box.left, to: box.right };
  const ended = new AbortController();
  /** @param {PointerEvent} event */
  function range(event) {
    const start = shareOf(Math.min(press.clientX, event.clientX), edges);
    const end = shareOf(Math.max(press.clientX, event.clientX), edges);
    return Math.abs(event.clientX - press.clientX) >= SHORTEST_DRAG && end > start
      ? { start, end }
      : null;
  }
  /** @param {{start: number, end: number} | null} chosen */
  function highlight(chosen) {
    lanes.style.setProperty("--drag-left", chosen && percent(chosen.start));
    lanes.style.setProperty("--drag-width", chosen && percent(chosen.end - chosen.start));
  }
  function finish() {
    ended.abort();
    highlight(null);
  }
  /** @param {PointerEvent} event */
  function release(event) {
    finish();
    const chosen = range(event);
    const length = period.to - period.from;
    if (chosen) {
      actions.zoom({
        from: period.from + chosen.start * length,
        to: period.from + chosen.end * length,
      });
    }
  }
  const { signal } = ended;
  addEventListener("pointermove", (event) => highlight(range(event)), { signal });
  addEventListener("pointerup", release, { signal });
  addEventListener("pointercancel", finish, { signal });
}

/**
 * Gives each area a lane. A gap of the whole group is drawn in every lane, and the other entries that
 * concern no single area get a lane of their own.
 * @param {Item[]} items
 * @param {string[]} areas
 */
function lanesOf(items, areas) {
  /** @type {Map<string | null, Item[]>} */
  const byArea = new Map([null, ...areas].map((area) => [area, []]));
  for (const item of items) {
    const isEverywhere = item.type === "gap" && item.area === null && areas.length > 0;
    for (const area of isEverywhere ? areas : [item.area]) {
      byArea.get(area)?.push(item);
    }
  }
  const lanes = [...byArea]
    .map(([area, own]) => ({ area, items: own }))
    .filter((lane) => lane.area !== null || lane.items.length > 0);
  if (lanes.length > MOST_LANES) {
    /** @param {{area: string | null, items: Item[]}} lane */
    const concern = (lane) =>
      Number(
        lane.area === null ||
          lane.items.some((item) => item.area !== null && item.severity !== "ok"),
      );
    lanes.sort((first, second) => concern(second) - concern(first));
  }
  return lanes;
}

/**
 * @param {Period} period
 * @param {Item[]} items
 * @param {string[]} areas
 * @param {Actions} actions
 */
export function timelineChart(period, items, areas, actions) {
  const all = lanesOf(items, areas);
  const lanes = all.slice(0, MOST_LANES);
  if (lanes.length === 0) {
    return null;
  }
  const ticks = ticksOf(period).map(({ time, label }) =>
    h(
      "div",
      { class: "tick", style: { left: percent(shareOf(time, period)) } },
      h("span", {}, label),
    ),
  );
  const names = lanes.map(({ area }) =>
    h("div", {}, area === null ? "All areas" : identifier(area)),
  );
  const tracks = lanes.map((lane) =>
    h(
      "div",
      { key: JSON.stringify(lane.area), class: "lane" },
      marksOf(lane.items, period).map((mark) => drawMark(mark, period, actions)),
    ),
  );
  /** @param {PointerEvent & {currentTarget: HTMLElement}} event */
  const onpointerdown = (event) => startDrag(event, period, actions);
  const label = `Timeline from ${dateAndClock(period.from)} to ${dateAndClock(period.to)}. The table below has the same entries.`;
  const legend = LEGEND.map(([kind, text]) =>
    h("span", {}, h("span", { class: "sample" }, h("span", { class: `mark ${kind}` })), text),
  );
  const hidden = all.length - lanes.length;
  return h(
    "figure",
    { class: "timeline" },
    h(
      "div",
      { class: "plot", role: "img", "aria-label": label },
      h("div", { class: "lane-names" }, names),
      h("div", { class: "lanes", onpointerdown }, ticks, tracks),
    ),
    h(
      "figcaption",
      {},
      legend,
      h("span", { class: "hint" }, "Drag to zoom. Click a mark to find its entry."),
      hidden > 0 &&
        h("strong", {}, `Not drawn: ${count(hidden, "more area")}. Choose an area below.`),
    ),
  );
}

/**
 * @param {Item[]} items
 * @param {Period} period
 * @param {{isNewestFirst: boolean, reverse: () => void, selected: string}} options
 */
export function entryTable(items, period, { isNewestFirst, reverse, selected }) {
  const headings = [
    sortableColumn("Time", "time-column", isNewestFirst ? "descending" : "ascending", reverse),
    column("Duration", "duration-column number"),
    column("Area", "areas-column"),
    column("Entry", "type-column"),
    column("What happened", "text-column"),
  ];
  const hasSeveralDays = date(period.from) !== date(period.to);
  const rows = items.map((item) => entryRow(item, hasSeveralDays, item.key === selected));
  return table("entries", "History entries", headings, rows);
}

/**
 * @param {Item} item
 * @param {boolean} withDate
 * @param {boolean} isSelected
 */
function entryRow(item, withDate, isSelected) {
  const { type, severity, burst } = item;
  const icons = /** @type {const} */ ({ burst: "talking", gap: "idle", event: "info" });
  const name = classes(type, severity, burst?.urgency, isSelected && "selected");
  return h(
    "tr",
    { key: item.key, class: name, tabindex: isSelected && -1 },
    h(
      "th",
      { scope: "row" },
      h("time", { datetime: item.start, title: item.start }, clock(item.from)),
      withDate && h("div", { class: "remark" }, date(item.from)),
    ),
    h("td", { class: "number" }, type !== "event" && preciseDuration(item.to - item.from)),
    h("td", {}, item.area === null ? "All areas" : identifier(item.area)),
    h(
      "td",
      {},
      state(severity === "ok" ? icons[type] : severity, TYPES[type]),
      severity !== "ok" && h("span", { class: "unseen" }, ` (${severity})`),
    ),
    h("td", {}, item.text, burst && h("div", { class: "remark" }, describeBurst(burst))),
  );
}

/** @param {Burst} burst */
function describeBurst(burst) {
  const facts = [
    count(burst.listeners, "listener"),
    burst.key_fingerprint && `key fingerprint ${burst.key_fingerprint}`,
  ];
  return facts.filter(Boolean).join(" · ");
}
