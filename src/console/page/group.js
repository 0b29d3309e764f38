// A group's page: its state in each area now, and its history for a period.

import { Feed, POLL_INTERVAL, get } from "./api.js";
import { button, classes, column, empty, field, h, identifier, pageOf, pager } from "./dom.js";
import { panel, select, state, table } from "./dom.js";
import { DAY, HOUR, MINUTE, SECOND, address, clock, count, date, dateAndClock } from "./format.js";
import { number, rfc3339, sentence, zone } from "./format.js";
import { attention, deliveryCell, lossCell, talkerCell, urgencyBadge } from "./groups.js";
import { entryTable, timelineChart } from "./timeline.js";

/** @import { Context, Conversation, Entry, GroupDetail, Item, Period } from "./types.js" */
/** @import { Timeline, View } from "./types.js" */

/**
 * The answers for one period, joined.
 * @typedef {object} History
 * @property {Period} period
 * @property {Item[]} items
 * @property {string[]} notes
 * @property {number | null} next Where the items stop, if the period has too many.
 * @property {number} readAt
 * @property {number} interval The time until the period should be read again.
 */

const PRESETS = new Map([
  ["5m", { label: "5 min", length: 5 * MINUTE }],
  ["15m", { label: "15 min", length: 15 * MINUTE }],
  ["1h", { label: "1 hour", length: HOUR }],
  ["6h", { label: "6 hours", length: 6 * HOUR }],
  ["24h", { label: "24 hours", length: DAY }],
  ["7d", { label: "7 days", length: 7 * DAY }],
]);
const DEFAULT_PRESET = "15m";
const AREAS_PER_PAGE = 8;
const ENTRIES_PER_PAGE = 100;
/** The sidecar answers with about 2,000 entries at a time. The page joins this many answers. */
const MOST_ANSWERS = 10;
/** A long history is read less often: the interval grows by this many milliseconds for each entry. */
const INTERVAL_PER_ENTRY = 2;
/** A period that ended longer ago than this gets no more entries, so it is not read again. */
const FINAL_AFTER = MINUTE;
const SHORTEST_PERIOD = 2 * SECOND;

/**
 * Returns the period in the address, or null if the page follows the present.
 * @param {Context} context
 */
function fixedPeriod({ parameter }) {
  const from = Date.parse(parameter("from"));
  const to = Date.parse(parameter("to"));
  return from < to ? { from, to } : null;
}

/** @param {Context} context */
function presetOf({ parameter }) {
  return PRESETS.has(parameter("last")) ? parameter("last") : DEFAULT_PRESET;
}

/**
 * @param {Context} context
 * @returns {Period}
 */
function periodOf(context) {
  const now = context.now();
  const length = PRESETS.get(presetOf(context))?.length ?? HOUR;
  return fixedPeriod(context) ?? { from: now - length, to: now };
}

/**
 * The parameters of the address for a fixed period, widened to whole seconds.
 * @param {Period} period
 */
function periodQuery({ from, to }) {
  /** @param {number} seconds */
  const text = (seconds) => rfc3339(Math.max(0, seconds) * SECOND).replace(".000", "");
  return { last: null, from: text(Math.floor(from / SECOND)), to: text(Math.ceil(to / SECOND)) };
}

/**
 * @param {Entry[]} entries
 * @returns {Item[]}
 */
function itemsOf(entries) {
  /** @type {Map<string, Item>} */
  const items = new Map();
  for (const entry of entries) {
    // A burst that spans two answers is in both. Different events can have the same time.
    const identity = [entry.type, entry.start, entry.area, entry.type === "event" && entry.text];
    const key = JSON.stringify(identity);
    items.set(key, { ...entry, key, from: Date.parse(entry.start), to: Date.parse(entry.end) });
  }
  return [...items.values()];
}

/**
 * @param {Context} context
 * @param {AbortSignal} cancelled
 * @returns {Promise<History>}
 */
async function loadHistory(context, cancelled) {
  const period = periodOf(context);
  const readAt = context.now();
  const query = { call: context.parameter("call"), area: context.parameter("area") };
  /** @type {Timeline[]} */
  const answers = [];
  /** @type {string | null} */
  let from = rfc3339(period.from);
  while (from !== null && answers.length < MOST_ANSWERS) {
    /** @type {Timeline} */
    const answer = await get("timeline", { ...query, from, to: rfc3339(period.to) }, cancelled);
    answers.push(answer);
    from = answer.next;
  }
  const items = itemsOf(answers.flatMap((answer) => answer.entries));
  const isFinal = period.to < readAt - FINAL_AFTER;
  return {
    period,
    items,
    notes: [...new Set(answers.flatMap((answer) => answer.note ?? []))],
    next: from === null ? null : Date.parse(from),
    readAt,
    interval: isFinal ? Infinity : Math.max(POLL_INTERVAL, items.length * INTERVAL_PER_ENTRY),
  };
}

/**
 * @param {Context} context
 * @returns {View}
 */
export function groupView(context) {
  const call = context.parameter("call");
  if (!call) {
    const draw = () =>
      empty("This address names no group. ", h("a", { href: "#/groups" }, "List the groups"));
    return { title: "Group", feeds: [], draw };
  }
  /** @type {Feed<GroupDetail>} */
  const detail = new Feed(
    { load: (cancelled) => get("group", { call }, cancelled) },
    context.redraw,
  );
  const history = new HistoryPanel(context);
  return {
    title: call,
    feeds: [detail, history.feed],
    draw: () => [
      heading(call, detail.data),
      nowPanel(detail, context),
      history.draw(detail.data?.conversations.map(({ area }) => area) ?? []),
    ],
  };
}

/**
 * @param {string} call
 * @param {GroupDetail | null} detail
 */
function heading(call, detail) {
  const group = detail?.group;
  return h(
    "div",
    { class: "group-head" },
    h("h1", {}, h("bdi", {}, call)),
    group && [
      urgencyBadge(group.urgency),
      h(
        "p",
        { class: "remark" },
        h("bdi", {}, group.group),
        ` · priority ${group.priority} · ${count(group.members, "member")}`,
      ),
    ],
  );
}

/**
 * @param {Feed<GroupDetail>} detail
 * @param {Context} context
 */
function nowPanel({ data, error }, context) {
  if (!data) {
    return panel(
      "now",
      "Now",
      null,
      empty(error ? "The group's state is not available." : "Loading…"),
    );
  }
  if (!data.group) {
    const text = "This instance has no such call now. Any history that it has is shown below.";
    return panel("now", "Now", null, empty(text));
  }
  const { conversations } = data;
  /** @param {Conversation} conversation */
  const concern = ({ losing, delivery }) =>
    2 * Number(losing !== null) + Number(delivery === "unicast");
  // An area with a problem must not be hidden on a later page.
  const sorted =
    conversations.length > AREAS_PER_PAGE
      ? conversations.toSorted((first, second) => concern(second) - concern(first))
      : conversations;
  const position = pageOf(context.parameter("areas_page"), sorted.length, AREAS_PER_PAGE);
  const headings = [
    column("Area", "areas-column"),
    column("Attention", "attention-column"),
    column("Talker", "talker-column"),
    column("Delivery", "delivery-column"),
    column("Bearer", "areas-column"),
    column("Listeners", "listeners-column number"),
    column("Lost packets", "lost-column number"),
  ];
  const rows = sorted.slice(position.start, position.end).map(conversationRow);
  return panel(
    "now",
    "Now",
    pager("areas", position, (page) => context.change({ areas_page: page })),
    rows.length === 0
      ? empty("The group has no conversation in any area.")
      : table("conversations", "The group in each area", headings, rows),
  );
}

/** @param {Conversation} conversation */
function conversationRow(conversation) {
  return h(
    "tr",
    { key: conversation.area, class: conversation.urgency },
    h("th", { scope: "row" }, identifier(conversation.area)),
    h("td", {}, attention(conversation)),
    talkerCell(conversation),
    deliveryCell(conversation),
    h(
      "td",
      {},
      conversation.bearer === null ? state("idle", "None") : identifier(conversation.bearer),
    ),
    h("td", { class: "number" }, number(conversation.listeners)),
    lossCell(conversation),
  );
}

class HistoryPanel {
  #context;
  /**
   * The period in the form. It is set only when the user chooses another period, so that it does not
   * change under their hands while the page follows the present.
   * @type {{choice: string, period: Period} | null}
   */
  #form = null;
  /** The result of the user's last action, such as copying the link. */
  #message = "";
  /** The key of the item that was last clicked in the chart. */
  #selected = "";

  /** @param {Context} context */
  constructor(context) {
    this.#context = context;
    /** @type {Feed<History>} */
    this.feed = new Feed(
      {
        subject: () => JSON.stringify([this.#choice(), context.parameter("area")]),
        load: (cancelled) => loadHistory(context, cancelled),
        interval: (history) => history.interval,
      },
      context.redraw,
    );
  }

  #choice() {
    return JSON.stringify(fixedPeriod(this.#context) ?? presetOf(this.#context));
  }

  /**
   * Goes to another period. The Back button returns to the present one.
   * @param {Period | string} choice A fixed period, or the name of a preset.
   */
  #goTo(choice) {
    const query =
      typeof choice === "string" ? { last: choice, from: null, to: null } : periodQuery(choice);
    location.hash = this.#context.link({ ...query, page: null });
  }

  /**
   * @param {number} shift How far the middle moves, as a share of the period's length.
   * @param {number} scale
   */
  #move(shift, scale) {
    const { from, to } = periodOf(this.#context);
    const length = Math.min(366 * DAY, Math.max(SHORTEST_PERIOD, (to - from) * scale));
    const middle = (from + to) / 2 + (to - from) * shift;
    const end = Math.min(middle + length / 2, this.#context.now());
    this.#goTo({ from: end - length, to: end });
  }

  /** @param {string} message */
  #say(message) {
    this.#message = message;
    this.#context.redraw();
  }

  /** @param {SubmitEvent & {target: HTMLFormElement}} event */
  #submit(event) {
    event.preventDefault();
    const values = new FormData(event.target);
    const from = Date.parse(String(values.get("from")));
    const to = Date.parse(String(values.get("to")));
    if (from < to) {
      this.#say("");
      this.#goTo({ from, to });
    } else {
      this.#say("The period must end after it begins.");
    }
  }

  /** @param {string} fragment */
  async #copy(fragment) {
    try {
      await navigator.clipboard.writeText(location.origin + location.pathname + fragment);
      this.#say("The link is copied.");
    } catch {
      this.#say("The browser refused to copy the link. Copy it from the link beside the button.");
    }
  }

  /** @param {string[]} currentAreas */
  draw(currentAreas) {
    const { data, error, isChanging } = this.feed;
    // The sidecar answers 409 if the history is turned off, and there is then nothing to choose.
    if (error?.status === 409) {
      return panel("history", "History", null, empty(sentence(error.message)));
    }
    const choice = this.#choice();
    if (this.#form?.choice !== choice) {
      this.#form = { choice, period: periodOf(this.#context) };
      this.#message = "";
    }
    const period = data?.period ?? this.#form.period;
    const failure = error && `The history cannot be read. ${sentence(error.message)}`;
    return panel(
      "history",
      "History",
      this.#heading(period),
      this.#periodControls(this.#form.period),
      failure && h("p", { class: "note", role: "alert" }, state("problem", failure)),
      !data && !error && empty("Loading…"),
      data &&
        h(
          "div",
          { class: classes((error || isChanging) && "outdated"), "aria-busy": String(isChanging) },
          this.#content(data, currentAreas),
        ),
    );
  }

  /** @param {Period} period */
  #heading(period) {
    const { parameter } = this.#context;
    const shared = address("#/group", {
      call: parameter("call"),
      area: parameter("area"),
      ...periodQuery(period),
      problems: parameter("problems"),
    });
    const end = date(period.from) === date(period.to) ? clock(period.to) : dateAndClock(period.to);
    const text = `${dateAndClock(period.from)} to ${end} (${zone(period.to)})`;
    return [
      h("span", { id: "period", class: "remark grow" }, text),
      h("span", { role: "status" }, this.#message),
      h("a", { href: shared }, "Link to this period"),
      button("Copy link", () => void this.#copy(shared)),
      h(
        "div",
        { class: "segments", role: "group", "aria-label": "Move the period" },
        button("Earlier", () => this.#move(-0.5, 1)),
        button("Later", () => this.#move(0.5, 1)),
        button("Zoom in", () => this.#move(0, 0.5)),
        button("Zoom out", () => this.#move(0, 2)),
      ),
    ];
  }

  /** @param {Period} period */
  #periodControls(period) {
    const current = fixedPeriod(this.#context) ? null : presetOf(this.#context);
    const presets = [...PRESETS].map(([name, { label }]) =>
      button(label, () => this.#goTo(name), { "aria-pressed": String(name === current) }),
    );
    /**
     * @param {string} name
     * @param {number} time
     */
    function timeInput(name, time) {
      const value = `${date(time)}T${clock(time)}`;
      const limits = { step: 1, required: true, min: "1970-01-02T00:00", max: "9999-01-01T00:00" };
      return h("input", { type: "datetime-local", name, ...limits, value });
    }
    return h(
      "div",
      { class: "toolbar" },
      h("div", { class: "segments", role: "group", "aria-label": "Follow the last" }, presets),
      h(
        "form",
        { onsubmit: this.#submit.bind(this), "aria-label": "Period in local time" },
        field("From", timeInput("from", period.from)),
        field("To", timeInput("to", period.to)),
        h("button", { type: "submit" }, "Show"),
      ),
    );
  }

  /**
   * @param {History} history
   * @param {string[]} currentAreas
   */
  #content(history, currentAreas) {
    const context = this.#context;
    const { items, period } = history;
    const area = context.parameter("area");
    const recordedAreas = items.flatMap((item) => item.area ?? []);
    const areas = [...new Set([...currentAreas, ...recordedAreas, ...(area ? [area] : [])])].sort();
    const problemsOnly = context.parameter("problems") === "only";
    // A period that follows the present has its news at the top. A past one reads as a story.
    const order = context.parameter("order") || (fixedPeriod(context) ? "oldest" : "newest");
    const ordered = order === "newest" ? items.toReversed() : items;
    const problems = ordered.filter((item) => item.severity !== "ok");
    const listed = problemsOnly ? problems : ordered;
    const position = pageOf(context.parameter("page"), listed.length, ENTRIES_PER_PAGE);

    /** @param {Item} item */
    const reveal = (item) => {
      const list = listed.includes(item) ? listed : ordered;
      this.#selected = item.key;
      context.change({
        problems: list === problems && "only",
        page: Math.floor(list.indexOf(item) / ENTRIES_PER_PAGE) + 1,
      });
      const row = document.querySelector("tr.selected");
      if (row instanceof HTMLElement) {
        row.focus();
      }
    };
    const chart = timelineChart(period, items, area ? [area] : areas, {
      zoom: (chosen) => this.#goTo(chosen),
      reveal,
    });
    const reverse = () =>
      context.change({ order: order === "newest" ? "oldest" : "newest", page: null });
    const shown = listed.slice(position.start, position.end);
    const summary = `${count(items.length, "entry", "entries")}, ${number(problems.length)} with a problem or a warning. Read at ${clock(history.readAt)}.`;
    return [
      history.notes.map((note) => h("p", { class: "note" }, state("info", sentence(note)))),
      history.next !== null && this.#remainderNote({ from: history.next, to: period.to }),
      chart,
      h(
        "div",
        { class: "toolbar" },
        this.#filters(areas, problemsOnly),
        h("span", { class: "remark grow" }, summary),
        pager("entries", position, (page) => context.change({ page })),
      ),
      shown.length === 0
        ? empty(
            items.length > 0
              ? "No problem was recorded in this period."
              : "Nothing was recorded in this period.",
          )
        : entryTable(shown, period, {
            isNewestFirst: order === "newest",
            reverse,
            selected: this.#selected,
          }),
    ];
  }

  /** @param {Period} rest */
  #remainderNote(rest) {
    const text = `This period has too many entries, so they stop at ${dateAndClock(rest.from)}.`;
    const href = this.#context.link({ ...periodQuery(rest), page: null });
    return h(
      "p",
      { class: "note" },
      state("warning", text),
      " ",
      h("a", { href }, "Show the rest"),
    );
  }

  /**
   * @param {string[]} areas
   * @param {boolean} problemsOnly
   */
  #filters(areas, problemsOnly) {
    const { parameter, change } = this.#context;
    /** @type {[string, string][]} */
    const options = areas.map((area) => [area, area]);
    const checkbox = h("input", {
      type: "checkbox",
      checked: problemsOnly,
      onchange: () => change({ problems: !problemsOnly && "only", page: null }),
    });
    return [
      h("label", { class: "field" }, checkbox, "Problems only"),
      select("Area", [["", "All areas"], ...options], parameter("area"), (area) =>
        change({ area, page: null }),
      ),
    ];
  }
}
