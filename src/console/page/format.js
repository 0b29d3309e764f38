// Turns numbers, times and addresses into text. Times are shown in the browser's time zone.

/** @import { Query } from "./types.js" */

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const WHOLE_NUMBER = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/**
 * Spells out control characters, which could otherwise hide or reorder the text around them.
 * @param {string} text
 */
export function printable(text) {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0).toString(16).toUpperCase();
    return `[U+${code.padStart(4, "0")}]`;
  });
}

/** @param {number} value */
export function number(value) {
  return WHOLE_NUMBER.format(value);
}

/**
 * @param {number} value
 * @param {string} singular
 */
export function count(value, singular, plural = `${singular}s`) {
  return `${number(value)} ${value === 1 ? singular : plural}`;
}

/** @param {number} bytes */
export function size(bytes) {
  return bytes < 2 ** 20 ? `${number(bytes / 2 ** 10)} KiB` : `${number(bytes / 2 ** 20)} MiB`;
}

/** @param {string} text */
export function capitalized(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Makes a sentence of a phrase, such as an error message.
 * @param {string} text
 */
export function sentence(text) {
  return capitalized(/[.!?]$/.test(text) ? text : `${text}.`);
}

/**
 * Cuts very long names in a sentence short, so that they do not push the rest out of sight.
 * @param {string} text
 */
export function abridged(text) {
  return text.replace(/(\S{64})\S{8,}/gu, "$1…");
}

/**
 * Lists the first few names, and counts the rest.
 * @param {string[]} names
 * @param {number} limit
 */
export function someOf(names, limit) {
  const listed = names.slice(0, limit).join(", ");
  return names.length > limit ? `${listed} and ${number(names.length - limit)} more` : listed;
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  const seconds = Math.floor(Math.max(0, milliseconds) / SECOND);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 24) {
    return `${Math.floor(hours / 24)} d ${hours % 24} h`;
  }
  if (hours > 0) {
    return `${hours} h ${minutes % 60} min`;
  }
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/**
 * Gives tenths of a second for a short duration, such as that of a talk burst.
 * @param {number} milliseconds
 */
export function preciseDuration(milliseconds) {
  const seconds = milliseconds / SECOND;
  return seconds < 60 ? `${seconds.toFixed(1)} s` : duration(Math.round(seconds) * SECOND);
}

/** @param {number} value */
function twoDigits(value) {
  return String(value).padStart(2, "0");
}

/** @param {number} time */
export function clock(time) {
  const local = new Date(time);
  return [local.getHours(), local.getMinutes(), local.getSeconds()].map(twoDigits).join(":");
}

/** @param {number} time */
export function date(time) {
  const local = new Date(time);
  return [local.getFullYear(), local.getMonth() + 1, local.getDate()].map(twoDigits).join("-");
}

/** @param {number} time */
export function dateAndClock(time) {
  return `${date(time)} ${clock(time)}`;
}

/** @param {number} time */
export function rfc3339(time) {
  return new Date(time).toISOString();
}

/**
 * Names the browser's time zone, with the offset that it has at `time`.
 * @param {number} time
 */
export function zone(time) {
  const name = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const offset = -new Date(time).getTimezoneOffset();
  const hours = twoDigits(Math.floor(Math.abs(offset) / 60));
  const minutes = twoDigits(Math.abs(offset) % 60);
  return name === "UTC" ? name : `${name}, UTC${offset < 0 ? "−" : "+"}${hours}:${minutes}`;
}

/**
 * Appends a query to a path. Parameters that are empty, null or false are left out.
 * @param {string} path
 * @param {Query} query
 */
export function address(path, query) {
  const parameters = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) {
    if (value || value === 0) {
      parameters.set(name, String(value));
    }
  }
  // A colon needs no escape, and times are easier to read without one.
  const text = parameters.toString().replaceAll("%3A", ":");
  return text ? `${path}?${text}` : path;
}

/** @param {string} call */
export function groupAddress(call) {
  return address("#/group", { call });
}
