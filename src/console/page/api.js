// Requests to the sidecar, the token that they carry, and polling.

import { SECOND, address } from "./format.js";

/** @import { Query } from "./types.js" */

export const POLL_INTERVAL = 2 * SECOND;
const TIMEOUT = 10 * SECOND;

/** A value in the browser's storage. If the browser refuses storage, it lasts until a reload. */
export class Stored {
  /** @type {string | null} */
  #fallback = null;
  #area;
  #key;

  /**
   * @param {"localStorage" | "sessionStorage"} area
   * @param {string} name
   */
  constructor(area, name) {
    this.#area = area;
    this.#key = `mb2u.${name}`;
  }

  get() {
    try {
      return this.#fallback ?? window[this.#area].getItem(this.#key);
    } catch {
      return null;
    }
  }

  /** @param {string | null} value */
  set(value) {
    try {
      if (value === null) {
        window[this.#area].removeItem(this.#key);
      } else {
        window[this.#area].setItem(this.#key, value);
      }
      this.#fallback = null;
    } catch {
      this.#fallback = value;
    }
  }
}

/** The token of `mb2u ctl console`. On the TCP API there is none, and the browser authenticates. */
export const token = new Stored("localStorage", "token");

export class RequestError extends Error {
  /**
   * @param {string} message
   * @param {number} status The HTTP status, or 0 if there was no usable response.
   */
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

/**
 * Fetches the JSON of one data route.
 * @template T
 * @param {string} route
 * @param {Query} query
 * @param {AbortSignal} cancelled
 * @returns {Promise<T>}
 */
export async function get(route, query, cancelled) {
  // The base leaves out any user name and password in the page's address, which fetch refuses.
  const url = new URL(address(route, query), location.origin + location.pathname);
  const sentToken = token.get();
  const timeout = AbortSignal.timeout(TIMEOUT);
  let response;
  let text;
  try {
    response = await fetch(url, {
      headers: sentToken ? { Authorization: `Bearer ${sentToken}` } : {},
      cache: "no-store",
      signal: AbortSignal.any([cancelled, timeout]),
    });
    text = await response.text();
  } catch {
    throw new RequestError(
      timeout.aborted
        ? `${location.host} did not answer within ${TIMEOUT / SECOND} s`
        : `the browser cannot connect to ${location.host}`,
    );
  }
  // Another tab may have stored a new token while this request was under way.
  if (response.status === 401 && token.get() === sentToken) {
    token.set(null);
  }
  const body = parseJson(text);
  if (!response.ok) {
    const reason = body?.error ?? `${location.host} answered with status ${response.status}`;
    throw new RequestError(String(reason), response.status);
  }
  if (!body) {
    throw new RequestError(`the answer from ${location.host} is not JSON`);
  }
  return body;
}

/** @param {string} text */
function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

/**
 * @template T
 * @typedef {object} Source
 * @property {() => string} [subject] Identifies what is asked for. A change causes a new request.
 * @property {(cancelled: AbortSignal) => Promise<T>} load
 * @property {(data: T) => number} [interval] The pause between requests, if the data is not live.
 */

/**
 * Data that is polled, with one request at a time. It keeps the last answer when a request fails.
 * @template T
 */
export class Feed {
  /** @type {T | null} */
  data = null;
  /** @type {RequestError | null} */
  error = null;
  /** When `data` arrived, on the browser's clock. */
  receivedAt = 0;
  /** Whether the subject has changed, and its first answer has yet to arrive. */
  isChanging = false;

  /** @type {AbortController | null} */
  #request = null;
  /** @type {string | null} */
  #subject = null;
  // This is on the monotonic clock, so that polling continues if the wall clock is set back.
  #dueAt = 0;
  /** @type {Source<any>} */
  #source;
  #onAnswer;

  /**
   * @param {Source<T>} source
   * @param {() => void} onAnswer
   */
  constructor(source, onAnswer) {
    this.#source = source;
    this.#onAnswer = onAnswer;
  }

  /** Whether the data describes the present, and so becomes wrong when it is old. */
  get isLive() {
    return !this.#source.interval;
  }

  /**
   * Starts a request if one is due. While polling is paused, only a new subject is requested.
   * @param {boolean} isPaused
   */
  poll(isPaused) {
    const subject = this.#source.subject?.() ?? "";
    if (subject !== this.#subject) {
      this.#subject = subject;
      this.isChanging = true;
      this.cancel();
      void this.#load();
    } else if (!isPaused && !this.#request && performance.now() >= this.#dueAt) {
      void this.#load();
    }
  }

  /** Makes the next request due at once. */
  expire() {
    this.#dueAt = 0;
  }

  cancel() {
    this.#request?.abort();
    this.#request = null;
  }

  async #load() {
    const request = new AbortController();
    this.#request = request;
    let interval = POLL_INTERVAL;
    try {
      const data = await this.#source.load(request.signal);
      request.signal.throwIfAborted();
      this.data = data;
      this.error = null;
      this.receivedAt = Date.now();
      interval = this.#source.interval?.(data) ?? interval;
    } catch (error) {
      if (request.signal.aborted) {
        return;
      }
      this.error = error instanceof RequestError ? error : new RequestError(String(error));
      // The previous answer is about something else, so it must not be shown as this one.
      if (this.isChanging) {
        this.data = null;
      }
    }
    this.#request = null;
    this.#dueAt = performance.now() + interval;
    this.isChanging = false;
    this.#onAnswer();
  }
}
