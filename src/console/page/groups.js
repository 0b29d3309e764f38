// The list of groups. The sidecar searches, sorts and pages it, so the page holds only one page.

import { Feed, get } from "./api.js";
import { badge, button, classes, column, empty, field, h, identifier, pageOf } from "./dom.js";
import { pager, panel, searchBox, sortableColumn, state, table, withValue } from "./dom.js";
import { capitalized, count, groupAddress, number, someOf } from "./format.js";

/** @import { Activity, Context, Group, GroupList, Overview, Urgency, View } from "./types.js" */

const PAGE_SIZE = 100;
const AREA_SUGGESTIONS = 30;
const FILTERS = new Map([
  ["", "All"],
  ["talking", "Talking"],
  ["broadcast", "Broadcast"],
  ["unicast", "Unicast"],
  ["emergency", "Emergency"],
  ["losses", "Losses"],
]);
const SORTS = ["call", "talker", "delivery", "listeners", "lost"];
const DELIVERIES = {
  broadcast: "Broadcast",
  unicast: "Unicast",
  mixed: "Broadcast and unicast",
  idle: "Idle",
};

/**
 * Reads the query from the address. Values that the sidecar would refuse become the defaults.
 * @param {Context} context
 */
function queryOf({ parameter }) {
  return {
    search: parameter("search").trim(),
    area: parameter("area"),
    show: FILTERS.has(parameter("show")) ? parameter("show") : "",
    sort: SORTS.includes(parameter("sort")) ? parameter("sort") : "",
    descending: parameter("descending") === "true",
    offset: pageOf(parameter("page"), 2 ** 31, PAGE_SIZE).start,
    limit: PAGE_SIZE,
  };
}

/**
 * @param {Context} context
 * @returns {View}
 */
export function groupsView(context) {
  /** @type {Feed<GroupList>} */
  const list = new Feed(
    {
      subject: () => JSON.stringify(queryOf(context)),
      async load(cancelled) {
        const query = queryOf(context);
        /** @type {GroupList} */
        const answer = await get("groups", query, cancelled);
        // The list may have shrunk to fewer pages. The last one is shown then.
        const offset = pageOf(context.parameter("page"), answer.matching, PAGE_SIZE).start;
        return offset < query.offset ? get("groups", { ...query, offset }, cancelled) : answer;
      },
    },
    context.redraw,
  );
  /** What has been typed into the area box. It only narrows the suggestions. */
  let typedArea = "";

  /** @param {Overview} overview */
  function areaBox({ bearers }) {
    const areas = new Set(bearers.map((bearer) => bearer.area));
    const suggestions = [...areas]
      .filter((area) => area.toLowerCase().includes(typedArea.toLowerCase()))
      .sort()
      .slice(0, AREA_SUGGESTIONS);
    const input = h("input", {
      type: "search",
      list: "areas",
      placeholder: "All areas",
      maxlength: 255,
      autocomplete: "off",
      value: context.parameter("area"),
      oninput: withValue((area) => {
        typedArea = area;
        if (area === "" || areas.has(area)) {
          context.change({ area, page: null });
        } else {
          context.redraw();
        }
      }),
      onchange: withValue((area) => context.change({ area, page: null })),
    });
    const options = suggestions.map((area) => h("option", { key: area, value: area }));
    return [field("Area", input), h("datalist", { id: "areas" }, options)];
  }

  /** @param {Overview} overview */
  function draw(overview) {
    const { data } = list;
    const position = data && pageOf(context.parameter("page"), data.matching, PAGE_SIZE);
    const tools = [
      h("span", { id: "matching", class: "remark grow" }, data && describeCount(data, context)),
      position && pager("groups", position, (page) => context.change({ page })),
    ];
    const toolbar = h(
      "div",
      { class: "toolbar", role: "search" },
      searchBox(
        "Search",
        "Call, group ID, talker, area or bearer",
        context.parameter("search"),
        (search) => context.change({ search, page: null }),
      ),
      areaBox(overview),
      filterButtons(context),
    );
    return [
      h("h1", { class: "unseen" }, "Groups"),
      panel(
        "groups",
        "Groups",
        tools,
        toolbar,
        data && groupTable(data, context),
        !data && empty(list.error ? "The groups cannot be listed at the moment." : "Loading…"),
        data?.matching === 0 &&
          empty(data.total === 0 ? "This instance has no groups." : "No group matches."),
      ),
    ];
  }

  return { title: "Groups", feeds: [list], draw };
}

/**
 * @param {GroupList} list
 * @param {Context} context
 */
function describeCount({ total, matching }, context) {
  const all = count(total, "group");
  const amount = matching === total ? all : `${number(matching)} of ${all}`;
  const { sort, descending } = queryOf(context);
  return sort || descending ? amount : `${amount}. Those that need attention come first.`;
}

/** @param {Context} context */
function filterButtons(context) {
  const current = queryOf(context).show;
  const buttons = [...FILTERS].map(([show, label]) =>
    button(label, () => context.change({ show, page: null }), {
      "aria-pressed": String(show === current),
    }),
  );
  return h("div", { class: "segments", role: "group", "aria-label": "Show" }, buttons);
}

/**
 * @param {GroupList} list
 * @param {Context} context
 */
function groupTable({ groups }, context) {
  const query = queryOf(context);
  /**
   * @param {string} label
   * @param {string} sort
   */
  function heading(label, sort, isNumber = false) {
    const isCurrent = sort === query.sort;
    const order = query.descending ? "descending" : "ascending";
    // The largest numbers are the interesting ones, so they come first.
    const descending = isCurrent ? !query.descending : isNumber;
    const name = classes(`${sort || "attention"}-column`, isNumber && "number");
    return sortableColumn(label, name, isCurrent ? order : null, () =>
      context.change({ sort, descending, page: null }),
    );
  }
  const headings = [
    heading("Attention", ""),
    heading("Group", "call"),
    heading("Talker", "talker"),
    heading("Delivery", "delivery"),
    column("Areas", "areas-column"),
    heading("Listeners", "listeners", true),
    heading("Lost packets", "lost", true),
  ];
  return table("groups", "Groups", headings, groups.map(groupRow));
}

/** @param {Group} group */
function groupRow(group) {
  return h(
    "tr",
    { key: group.call, class: group.urgency },
    h("td", {}, attention(group)),
    h(
      "th",
      { scope: "row" },
      h("a", { href: groupAddress(group.call) }, identifier(group.call)),
      h("div", { class: "remark" }, identifier(group.group)),
    ),
    talkerCell(group),
    deliveryCell(group),
    areasCell(group),
    h(
      "td",
      { class: "number" },
      number(group.listeners),
      h("div", { class: "remark" }, count(group.members, "member")),
    ),
    lossCell(group),
  );
}

/** @param {Group} group */
function areasCell({ areas }) {
  const [first, ...others] = areas;
  const rest = others.length > 1 ? `and ${number(others.length)} more` : `and ${others[0]}`;
  return h(
    "td",
    {},
    first === undefined ? state("idle", "None") : identifier(first),
    others.length > 0 && h("div", { class: "remark", title: someOf(others, 20) }, rest),
  );
}

/** @param {Urgency} urgency */
export function urgencyBadge(urgency) {
  if (urgency === "emergency") {
    return badge("emergency", "Emergency");
  }
  return urgency === "imminent_peril" && badge("warning", "Imminent peril");
}

/** @param {Activity} activity */
export function attention({ urgency, losing }) {
  return urgencyBadge(urgency) || (losing !== null && badge("problem", "Losing packets"));
}

/** @param {Activity} activity */
export function talkerCell({ talking, talker }) {
  return h(
    "td",
    {},
    talking ? state("talking", "Talking") : state("idle", "Silent"),
    talking &&
      h("div", { class: "detail" }, talker === null ? "Unknown talker" : identifier(talker)),
  );
}

/** @param {Activity} activity */
export function deliveryCell({ delivery, why }) {
  return h(
    "td",
    {},
    state(delivery, DELIVERIES[delivery]),
    why !== null && h("div", { class: "detail" }, capitalized(why)),
  );
}

/** @param {Activity} activity */
export function lossCell({ lost, losing }) {
  return h(
    "td",
    { class: classes("number", lost === 0 && "zero") },
    losing === null ? number(lost) : state("problem", number(lost)),
    losing !== null && h("div", { class: "detail" }, capitalized(losing)),
  );
}
