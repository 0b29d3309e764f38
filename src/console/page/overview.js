// The overview: what is wrong now, the instance and its links, and the load of each bearer.

import { loadChart } from "./chart.js";
import { badge, button, classes, empty, h, identifier, pageOf, pager, panel } from "./dom.js";
import { searchBox, select, state } from "./dom.js";
import { abridged, address, capitalized, count, dateAndClock, groupAddress } from "./format.js";
import { number, sentence, size, someOf } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @import { Bearer, Context, Mb2cLink, MbsmfLink, Overview, Problem, View } from "./types.js" */

const BEARERS_PER_PAGE = 20;
/** Each severity has its own limit, so that many emergencies cannot hide a fault. */
const PROBLEMS_PER_SEVERITY = 5;
const LINKS_SHOWN = 4;
/**
 * A bearer is marked as nearly full when it sends this share of its GBR. The admitted bandwidth would
 * be a poor measure, because silent conversations keep theirs until another one needs it.
 */
const NEARLY_FULL = 0.8;
/** Bearers are ordered by this many of their latest samples, which cover a minute. */
const RANKED_SAMPLES = 12;
const FAULT_ORDER = { unreachable: 0, inactive: 1, ok: 2 };
const NAME_ORDER = new Intl.Collator("en", { numeric: true });

/**
 * @param {Context} context
 * @returns {View}
 */
export function overviewView(context) {
  return {
    title: "Overview",
    feeds: [],
    draw: (overview) => [
      h("h1", { class: "unseen" }, "Overview"),
      h(
        "div",
        { class: "summary" },
        h("div", { class: "stack" }, problemsPanel(overview, context), totals(overview)),
        instancePanel(overview, context),
      ),
      bearersPanel(overview, context),
    ],
  };
}

/**
 * A button that shows or hides the rest of a list, and keeps that choice in the address.
 * @param {Context} context
 * @param {string} parameter
 * @param {string} label
 */
function showAllButton(context, parameter, label) {
  const isOpen = context.parameter(parameter) === "all";
  const toggle = () => context.change({ [parameter]: !isOpen && "all" });
  return button(isOpen ? "Show fewer" : label, toggle, { "aria-expanded": String(isOpen) });
}

/**
 * @param {Overview} overview
 * @param {Context} context
 */
function problemsPanel({ problems, role }, context) {
  const worst = problems.filter((problem, index) => {
    const earlier = problems.slice(0, index).filter((each) => each.severity === problem.severity);
    return earlier.length < PROBLEMS_PER_SEVERITY;
  });
  const shown = context.parameter("problems") === "all" ? problems : worst;
  const allClear = role === "active" ? "Nothing is wrong." : "Nothing is wrong on this standby.";
  return panel(
    "problems",
    "What is wrong now",
    worst.length < problems.length &&
      showAllButton(context, "problems", `Show all ${problems.length}`),
    problems.length === 0
      ? h("p", { class: "all-clear" }, state("ok", allClear))
      : h("ul", {}, shown.map(problemItem)),
  );
}

/** @param {Problem} problem */
function problemItem({ severity, text, call }) {
  return h(
    "li",
    { key: `${severity} ${call}`, class: severity },
    badge(severity, capitalized(severity)),
    h("span", { title: abridged(text) !== text && text }, abridged(text)),
    call !== null &&
      h("a", { href: groupAddress(call), "aria-label": `Open group ${call}` }, "Open group"),
  );
}

/** @param {Overview} overview */
function totals({ totals: { groups, talking, on_unicast: onUnicast, emergencies } }) {
  /**
   * @param {string} label
   * @param {number} value
   * @param {string} show
   */
  function tile(label, value, show) {
    const isAlarm = show === "emergency" && value > 0;
    const props = { href: address("#/groups", { show }), class: classes(isAlarm && "emergency") };
    return h("a", props, h("strong", {}, number(value)), " ", h("span", {}, label));
  }
  return h(
    "nav",
    { class: "totals", "aria-label": "Groups by state" },
    tile(groups === 1 ? "group" : "groups", groups, ""),
    tile("talking", talking, "talking"),
    tile("on unicast", onUnicast, "unicast"),
    tile(emergencies === 1 ? "emergency" : "emergencies", emergencies, "emergency"),
  );
}

/**
 * @param {string} term
 * @param {Child} value
 * @param {string | null | false} remark
 */
function fact(term, value, remark = null) {
  const details = h("dd", {}, value, remark && [" ", h("span", { class: "remark" }, remark)]);
  return h("div", { key: term }, h("dt", {}, term), details);
}

/**
 * @param {Overview} overview
 * @param {Context} context
 */
function instancePanel(overview, context) {
  const { cluster } = overview;
  const links = [
    ...Object.entries(overview.mb2c).map(([name, link]) => ({ term: `BM-SC ${name}`, link })),
    ...Object.entries(overview.mbsmf).map(([name, link]) => ({ term: `MB-SMF ${name}`, link })),
  ];
  links.sort((first, second) => Number(first.link.connected) - Number(second.link.connected));
  const shown = context.parameter("links") === "all" ? links : links.slice(0, LINKS_SHOWN);
  return panel(
    "instance",
    "This instance",
    links.length > LINKS_SHOWN && showAllButton(context, "links", `Show all ${links.length} links`),
    h(
      "dl",
      {},
      roleFact(overview),
      cluster?.problem
        ? fact("etcd", state("problem", "Unreachable"), sentence(cluster.problem))
        : fact("etcd", cluster ? state("ok", "Reachable") : state("idle", "Not used")),
      links.length === 0 && fact("BM-SC and MB-SMF links", state("idle", "Not used")),
      shown.map(({ term, link }) => linkFact(term, link)),
      historyFact(overview.history),
      fact("Started", dateAndClock(Date.parse(overview.started)), `version ${overview.version}`),
    ),
  );
}

/** @param {Overview} overview */
function roleFact({ role, cluster }) {
  const value = role === "active" ? state("ok", "Active") : state("paused", "Standby");
  if (!cluster) {
    return fact("Role", value, "not in a cluster");
  }
  const others =
    role === "active"
      ? `Standby: ${someOf(cluster.standbys, 3) || "none"}.`
      : `Active: ${cluster.active ?? "none"}.`;
  return fact("Role", value, `Instance: ${cluster.instance}. Cluster: ${cluster.name}. ${others}`);
}

/**
 * @param {string} term
 * @param {Mb2cLink | MbsmfLink} link
 */
function linkFact(term, link) {
  if (link.connected) {
    const peer = "urls" in link ? someOf(link.urls, 2) : (link.peer_host ?? link.peer);
    const remark = [peer, count(link.tmgis, "TMGI")].filter(Boolean);
    return fact(term, state("ok", "Connected"), remark.join(", "));
  }
  return link.problem
    ? fact(term, state("problem", "Disconnected"), sentence(`at ${link.problem}`))
    : fact(term, state("idle", "Not connected"));
}

/** @param {Overview["history"]} history */
function historyFact({ enabled, problem, missed, bytes }) {
  if (!enabled) {
    return fact("History", state("idle", "Turned off"));
  }
  if (problem) {
    return fact("History", state("problem", "Failing"), sentence(problem));
  }
  return missed > 0
    ? fact("History", state("warning", "Recording"), `${count(missed, "record")} missed`)
    : fact("History", state("ok", "Recording"), size(bytes));
}

/**
 * Puts faulty bearers first, and then the fullest. The load of the last minute decides, so that the
 * cards do not change places at every refresh.
 * @param {Bearer[]} bearers
 */
function byAttention(bearers) {
  const ranked = bearers.map((bearer) => {
    const samples = bearer.recent_kbps.slice(-RANKED_SAMPLES).map((kbps) => kbps ?? 0);
    const sum = samples.reduce((total, kbps) => total + kbps, 0);
    const load = bearer.gbr_kbps ? sum / bearer.gbr_kbps : 0;
    return { bearer, fault: FAULT_ORDER[bearer.state], load };
  });
  ranked.sort((first, second) => first.fault - second.fault || second.load - first.load);
  return ranked.map(({ bearer }) => bearer);
}

/**
 * @param {Overview} overview
 * @param {Context} context
 */
function bearersPanel(overview, context) {
  const { bearers } = overview;
  const search = context.parameter("search");
  const wanted = search.trim().toLowerCase();
  const matching = bearers.filter(({ name, area }) =>
    [name, area].some((text) => text.toLowerCase().includes(wanted)),
  );
  matching.sort((first, second) => NAME_ORDER.compare(first.name, second.name));
  const sort = context.parameter("sort") === "name" ? "name" : "";
  const sorted = sort === "name" ? matching : byAttention(matching);
  const position = pageOf(context.parameter("page"), sorted.length, BEARERS_PER_PAGE);
  const shown = sorted.slice(position.start, position.end);
  const faulty = bearers.filter((bearer) => bearer.state !== "ok").length;
  /** @type {[string, string][]} */
  const orders = [
    ["", "Faulty and fullest first"],
    ["name", "By name"],
  ];
  const tools = [
    h(
      "span",
      { class: "remark grow" },
      `${number(bearers.length)} in all`,
      faulty > 0 && `, ${number(faulty)} faulty`,
      bearers.some((bearer) => bearer.gbr_kbps !== null) && ". The dashed line is the GBR.",
    ),
    searchBox("Search", "Bearer or area", search, (text) =>
      context.change({ search: text, page: null }),
    ),
    select("Order", orders, sort, (choice) => context.change({ sort: choice, page: null })),
    pager("bearers", position, (page) => context.change({ page })),
  ];
  return panel(
    "bearers",
    "Bearers",
    tools,
    shown.length === 0
      ? empty(bearers.length === 0 ? "This instance has no bearers." : "No bearer matches.")
      : h(
          "ul",
          {},
          shown.map((bearer) => bearerCard(bearer, overview)),
        ),
  );
}

/**
 * @param {Bearer} bearer
 * @param {Overview["role"]} role
 */
function bearerState(bearer, role) {
  // A standby sends nothing, so it cannot know whether the bearer works.
  if (role === "standby") {
    return state("idle", "Standby");
  }
  if (bearer.state === "unreachable") {
    return badge("problem", "Unreachable");
  }
  if (bearer.state === "inactive") {
    return badge("warning", "Not active");
  }
  const isNearlyFull = bearer.gbr_kbps && bearer.rate_kbps >= NEARLY_FULL * bearer.gbr_kbps;
  return isNearlyFull ? state("warning", "Nearly full") : state("ok", "OK");
}

/**
 * @param {Bearer} bearer
 * @param {Overview} overview
 */
function bearerCard(bearer, { role, sample_s: sampleSeconds }) {
  const { name, area, gbr_kbps: gbr, rate_kbps: rate } = bearer;
  const groups = address("#/groups", { area });
  return h(
    "li",
    { key: name, class: `bearer ${bearer.state}` },
    h("div", { class: "spread" }, h("h3", {}, identifier(name)), bearerState(bearer, role)),
    h(
      "div",
      { class: "spread" },
      h(
        "span",
        { class: "rate" },
        h("strong", {}, number(rate)),
        gbr ? ` of ${number(gbr)} kbit/s (${number((100 * rate) / gbr)}%)` : " kbit/s, no GBR",
      ),
      h("a", { href: groups, "aria-label": `Groups in the area ${area}` }, identifier(area)),
    ),
    loadChart(bearer, sampleSeconds),
    h(
      "p",
      { class: "remark" },
      `${count(bearer.conversations, "conversation")}, ${number(bearer.admitted_kbps)} kbit/s admitted`,
    ),
  );
}
