// The page around the views: routing, polling, the header, and the banners about the connection.

import { Feed, Stored, get, token } from "./api.js";
import { badge, button, classes, empty, h, icon, render, select, state } from "./dom.js";
import { SECOND, address, clock, count, dateAndClock, duration, printable } from "./format.js";
import { sentence, zone } from "./format.js";
import { groupView } from "./group.js";
import { groupsView } from "./groups.js";
import { overviewView } from "./overview.js";

/** @import { Child, IconName } from "./dom.js" */
/** @import { Context, Overview, Query, View } from "./types.js" */

/** Data counts as old after this time, even if no request has failed yet. */
const OLD_AFTER = 6 * SECOND;
/** A notice goes away by itself, because nobody dismisses it on a wall screen. */
const NOTICE_LIFETIME = 600 * SECOND;
const TICK = SECOND / 4;

/** @type {Map<string, (context: Context) => View>} */
const VIEWS = new Map([
  ["#/", overviewView],
  ["#/groups", groupsView],
  ["#/group", groupView],
]);

const theme = new Stored("localStorage", "theme");
/** The version for which this tab last reloaded itself. */
const reloadedFor = new Stored("sessionStorage", "reloaded-for");
const noticeAfterReload = new Stored("sessionStorage", "notice");

/** @type {Feed<Overview>} */
const overview = new Feed({ load: (cancelled) => get("overview", {}, cancelled) }, onOverview);

let path = "#/";
let parameters = new URLSearchParams();
/** @type {View | null} */
let view = null;
/** @type {Child} */
let viewContent = null;
/** @type {Overview | null} */
let previousOverview = null;
/** @type {{text: string, shownAt: number} | null} */
let notice = null;
let isPaused = false;

/** @type {Context} */
const context = {
  parameter: (name) => parameters.get(name) ?? "",
  link,
  change(changes) {
    history.replaceState(null, "", link(changes));
    parameters = parseFragment(location.hash).query;
    redraw();
  },
  redraw,
  now() {
    const sentAt = overview.data ? Date.parse(overview.data.time) : 0;
    return sentAt + Date.now() - overview.receivedAt;
  },
};

/** @param {Query} changes */
function link(changes) {
  return address(path, { ...Object.fromEntries(parameters), ...changes });
}

/** @param {string} fragment */
function parseFragment(fragment) {
  const [name = "", ...query] = fragment.split("?");
  return { name: VIEWS.has(name) ? name : "#/", query: new URLSearchParams(query.join("?")) };
}

/**
 * Moves a token out of the address, so that no link that is copied from the page contains it.
 * @param {string} fragment
 * @returns {string} The fragment of the view to show.
 */
function takeToken(fragment) {
  if (!fragment.startsWith("#token=")) {
    return fragment;
  }
  token.set(/^#token=(\w+)/.exec(fragment)?.[1] ?? null);
  // A user who was asked for the token returns to the view that they had opened.
  history.replaceState(null, "", link({}));
  expireFeeds();
  return location.hash;
}

/** @param {string} url */
function followAddress(url) {
  const { name, query } = parseFragment(takeToken(new URL(url).hash));
  const isNewView = !view || name !== path || query.get("call") !== parameters.get("call");
  const isFirstView = !view;
  path = name;
  parameters = query;
  if (isNewView) {
    for (const feed of view?.feeds ?? []) {
      feed.cancel();
    }
    view = (VIEWS.get(path) ?? overviewView)(context);
  }
  poll();
  redraw();
  if (isNewView && !isFirstView) {
    scrollTo(0, 0);
    focusContent();
  }
}

function focusContent() {
  document.querySelector("main")?.focus({ preventScroll: true });
}

/** @returns {Feed<unknown>[]} */
function feeds() {
  // The views need the sidecar's clock, so they wait for the first overview.
  return overview.data && view ? [overview, ...view.feeds] : [overview];
}

function poll() {
  for (const feed of feeds()) {
    feed.poll(isPaused);
  }
}

function expireFeeds() {
  for (const feed of feeds()) {
    feed.expire();
  }
}

function onOverview() {
  const before = previousOverview;
  const now = overview.data;
  previousOverview = now;
  const change = before && now && describeChange(before, now);
  if (change) {
    notice = { text: change, shownAt: Date.now() };
    expireFeeds();
  }
  // Another version may send other data, so the page that belongs to that version is loaded.
  if (before && now && before.version !== now.version && reloadedFor.get() !== now.version) {
    reloadedFor.set(now.version);
    noticeAfterReload.set(change);
    location.reload();
    return;
  }
  poll();
  redraw();
}

/**
 * Says whether the process or its role has changed between two answers.
 * @param {Overview} before
 * @param {Overview} now
 */
function describeChange(before, now) {
  const seenAt = dateAndClock(Date.parse(now.time));
  const role = now.role === "active" ? "the active instance" : "a standby";
  const sentences = [];
  if (now.cluster && before.cluster && now.cluster.instance !== before.cluster.instance) {
    sentences.push(
      `Since ${seenAt}, this address leads to ${now.cluster.instance}, which is ${role}.`,
      `What happened on ${before.cluster.instance} is in that instance's own history.`,
    );
  } else {
    if (now.started !== before.started) {
      const startedAt = dateAndClock(Date.parse(now.started));
      sentences.push(`The sidecar was restarted or taken over at ${startedAt}.`);
    }
    if (now.role !== before.role) {
      sentences.push(`This instance became ${role} at about ${seenAt}.`);
    }
  }
  if (now.version !== before.version) {
    sentences.push(`The version changed from ${before.version} to ${now.version}.`);
  }
  return sentences.join(" ") || null;
}

/** Judges the data on the screen by its oldest part. */
function freshness() {
  const live = feeds().filter((feed) => feed.isLive);
  const error = live.find((feed) => feed.error)?.error ?? null;
  const times = live.filter((feed) => feed.data).map((feed) => feed.receivedAt);
  const receivedAt = times.length > 0 ? Math.min(...times) : null;
  const age = receivedAt === null ? 0 : Date.now() - receivedAt;
  const isOld = receivedAt !== null && (error !== null || age > OLD_AFTER);
  return { error, age, isOld };
}

/** @typedef {ReturnType<typeof freshness>} Freshness */

function togglePause() {
  isPaused = !isPaused;
  expireFeeds();
  poll();
  redraw();
}

/** @param {Overview} data */
function alarms(data) {
  /** @param {string} severity */
  const total = (severity) => data.problems.filter((each) => each.severity === severity).length;
  const { emergencies } = data.totals;
  return [
    emergencies > 0 &&
      h(
        "a",
        { href: "#/groups?show=emergency" },
        badge("emergency", count(emergencies, "emergency", "emergencies")),
      ),
    total("problem") > 0 &&
      h("a", { href: "#/" }, badge("problem", count(total("problem"), "problem"))),
    total("warning") > 0 &&
      h("a", { href: "#/" }, badge("warning", count(total("warning"), "warning"))),
  ];
}

/** @param {Freshness} status */
function liveness({ error, age, isOld }) {
  if (!overview.data) {
    return error ? state("problem", "No data") : state("idle", "Connecting");
  }
  if (isPaused) {
    return state("paused", "Paused");
  }
  return isOld ? state("problem", `${duration(age)} old`) : state("ok", "Live");
}

/** @param {Freshness} status */
function header(status) {
  const { data } = overview;
  const time = data && Date.parse(data.time);
  /** @type {[string, string][]} */
  const themes = [
    ["", "System"],
    ["light", "Light"],
    ["dark", "Dark"],
  ];
  return h(
    "header",
    {},
    button("Skip to the content", focusContent, { class: "skip" }),
    h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "mb2u"),
    h(
      "nav",
      { class: "views", "aria-label": "Views" },
      h("a", { href: "#/", "aria-current": path === "#/" && "page" }, "Overview"),
      h("a", { href: "#/groups", "aria-current": path === "#/groups" && "page" }, "Groups"),
    ),
    h(
      "div",
      { class: classes("alarms", status.isOld && "old"), role: "status" },
      data && alarms(data),
    ),
    data?.cluster &&
      h("span", { class: "instance" }, h("bdi", {}, data.cluster.instance), ` (${data.role})`),
    h(
      "span",
      { id: "liveness" },
      liveness(status),
      time !== null && h("span", { title: `Time of the data (${zone(time)})` }, clock(time)),
    ),
    button(isPaused ? "Resume" : "Pause", togglePause),
    select("Theme", themes, theme.get() ?? "", (choice) => {
      theme.set(choice || null);
      redraw();
    }),
  );
}

/**
 * Only `message` is announced to screen readers, so `rest` may change every second.
 * @param {string} id
 * @param {IconName} kind
 * @param {Child} message
 * @param {Child[]} rest
 */
function banner(id, kind, message, ...rest) {
  const text = h("span", { role: kind === "problem" ? "alert" : "status" }, message);
  return h("div", { key: id, id, class: `banner ${kind}` }, icon(kind), h("p", {}, text, rest));
}

/** @param {Freshness} status */
function connectionBanner({ error, age, isOld }) {
  const ageText =
    isOld && ` What you see is from ${clock(context.now() - age)}, ${duration(age)} ago.`;
  if (error?.status === 401) {
    const advice = [
      h("strong", {}, "This browser has no valid token."),
      " Open the address that ",
      h("code", {}, "mb2u ctl console"),
      " printed. If you use the TCP API, reload the page and give the API token as the password.",
    ];
    return banner("unauthorized", "problem", advice, ageText);
  }
  if (isPaused) {
    return banner("paused", "paused", h("strong", {}, "Updates are paused."), ageText);
  }
  if (!error && !isOld) {
    return null;
  }
  const message = [
    h("strong", {}, isOld ? "This data is old. " : "There is no data yet. "),
    sentence(error?.message ?? "the sidecar is slow to answer"),
  ];
  return banner("old-data", "problem", message, ageText, " The console keeps trying.");
}

/** @param {Overview} data */
function standbyBanner({ role, cluster }) {
  const active = cluster?.active
    ? [" The active instance is ", h("strong", {}, h("bdi", {}, cluster.active)), "."]
    : " No instance is known to be active.";
  const message = [h("strong", {}, "This instance is a standby, and carries no traffic."), active];
  return role === "standby" && banner("standby", "warning", message);
}

function noticeBanner() {
  if (!notice || Date.now() - notice.shownAt > NOTICE_LIFETIME) {
    return null;
  }
  const dismiss = () => {
    notice = null;
    focusContent();
    redraw();
  };
  return banner("notice", "info", notice.text, " ", button("Dismiss", dismiss));
}

/** Draws the header and the banners again, but reuses the description of the view. */
function drawPage() {
  const status = freshness();
  const { data } = overview;
  const banners = [connectionBanner(status), data && standbyBanner(data), noticeBanner()];
  render(document.body, [
    h("div", { class: "top" }, header(status), banners),
    h("main", { tabindex: -1, class: classes(status.isOld && "old") }, viewContent),
  ]);
  const emergency = data && data.totals.emergencies > 0 ? "Emergency · " : "";
  const title = printable(`${status.isOld ? "Old data · " : emergency}${view?.title} · mb2u`);
  if (document.title !== title) {
    document.title = title;
  }
}

function redraw() {
  document.documentElement.dataset.theme = theme.get() ?? "";
  viewContent =
    overview.data && view
      ? h("div", { key: path + context.parameter("call"), class: "view" }, view.draw(overview.data))
      : !overview.error && empty("Loading…");
  drawPage();
}

/** @param {KeyboardEvent} event */
function focusSearchOnSlash(event) {
  const search = document.getElementById("search");
  const isTyping = event.target instanceof HTMLInputElement;
  if (event.key === "/" && search && !isTyping && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    search.focus();
  }
}

function start() {
  const text = noticeAfterReload.get();
  noticeAfterReload.set(null);
  notice = text ? { text, shownAt: Date.now() } : null;
  // The address may have changed again before the event arrives, so `location` is not used.
  addEventListener("hashchange", (event) => followAddress(event.newURL));
  addEventListener("keydown", focusSearchOnSlash);
  // A browser slows the timers of a hidden tab, so its data may be old when it is shown again.
  document.addEventListener("visibilitychange", poll);
  // A changed filter is requested at the next tick, which limits the requests while a user types.
  setInterval(poll, TICK);
  setInterval(drawPage, SECOND);
  followAddress(location.href);
}

start();
