// The JSON that the sidecar sends, and the interfaces between the page's modules. This file holds
// only types. Times are RFC 3339 strings in UTC.

/** @import { Feed } from "./api.js" */
/** @import { Child } from "./dom.js" */

/**
 * @typedef {object} Overview
 * @property {string} time
 * @property {string} started When the process that answered was started.
 * @property {string} version
 * @property {"active" | "standby"} role
 * @property {Cluster | null} cluster
 * @property {Record<string, Mb2cLink>} mb2c
 * @property {Record<string, MbsmfLink>} mbsmf
 * @property {{enabled: boolean, problem: string | null, missed: number, bytes: number}} history
 * @property {Problem[]} problems The worst come first.
 * @property {{groups: number, talking: number, on_unicast: number, emergencies: number}} totals
 * @property {number} sample_s The seconds that each value of `recent_kbps` covers.
 * @property {Bearer[]} bearers
 */

/**
 * @typedef {object} Cluster
 * @property {string} name
 * @property {string} instance
 * @property {string | null} active
 * @property {string[]} standbys
 * @property {string | null} problem Why etcd is unreachable.
 */

/**
 * @typedef {object} Mb2cLink
 * @property {boolean} connected
 * @property {string | null} peer
 * @property {string | null} peer_host
 * @property {string | null} problem
 * @property {number} tmgis
 */

/**
 * @typedef {object} MbsmfLink
 * @property {boolean} connected
 * @property {string[]} urls
 * @property {string | null} problem
 * @property {number} tmgis
 */

/**
 * @typedef {object} Problem
 * @property {"emergency" | "problem" | "warning"} severity
 * @property {string} text
 * @property {string | null} call
 */

/**
 * @typedef {object} Bearer
 * @property {string} name
 * @property {string} area
 * @property {"ok" | "unreachable" | "inactive"} state
 * @property {number | null} gbr_kbps
 * @property {number} admitted_kbps
 * @property {number} rate_kbps
 * @property {number} conversations
 * @property {(number | null)[]} recent_kbps The busiest second of each sample, oldest first.
 */

/** @typedef {"normal" | "imminent_peril" | "emergency"} Urgency */

/**
 * What a group and each of its conversations have in common.
 * @typedef {object} Activity
 * @property {Urgency} urgency
 * @property {boolean} talking
 * @property {string | null} talker
 * @property {number} listeners
 * @property {"broadcast" | "unicast" | "mixed" | "idle"} delivery
 * @property {string | null} why Why it is on unicast.
 * @property {number} lost Packets that should have been on a bearer and were dropped.
 * @property {string | null} losing Why it lost packets in the last seconds.
 */

/**
 * @typedef {Activity & {
 *   call: string, group: string, priority: number, members: number, areas: string[]
 * }} Group
 */

/** @typedef {Activity & {area: string, bearer: string | null}} Conversation */

/** @typedef {{time: string, total: number, matching: number, groups: Group[]}} GroupList */

/** @typedef {{time: string, group: Group | null, conversations: Conversation[]}} GroupDetail */

/**
 * @typedef {object} Timeline
 * @property {string} call
 * @property {string} from
 * @property {string} to
 * @property {string | null} next Where the answer stops, if it does not cover the whole period.
 * @property {string | null} note
 * @property {Entry[]} entries The oldest come first.
 */

/**
 * @typedef {object} Entry
 * @property {"burst" | "event" | "gap"} type
 * @property {string} start
 * @property {string} end
 * @property {string | null} area
 * @property {"ok" | "warning" | "problem"} severity
 * @property {string | null} cause
 * @property {string} text
 * @property {Burst} [burst]
 * @property {{time: string, event: string}} [event]
 */

/**
 * The fields of a talk burst that the page shows.
 * @typedef {object} Burst
 * @property {Urgency} urgency
 * @property {string | null} key_fingerprint
 * @property {number} listeners
 */

/** @typedef {{from: number, to: number}} Period Milliseconds since the Unix epoch. */

/**
 * An entry with its times parsed, and a key that identifies it from one refresh to the next.
 * @typedef {Entry & Period & {key: string}} Item
 */

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */

/**
 * What a view may ask of the page around it.
 * @typedef {object} Context
 * @property {(name: string) => string} parameter Reads a parameter of the address, or gives "".
 * @property {(changes: Query) => string} link Returns the current address with these changes.
 * @property {(changes: Query) => void} change Goes there, without a new step for the Back button.
 * @property {() => void} redraw
 * @property {() => number} now The time on the sidecar's clock.
 */

/**
 * @typedef {object} View
 * @property {string} title
 * @property {Feed<unknown>[]} feeds What the view polls. The page shows when a live feed is old.
 * @property {(overview: Overview) => Child} draw
 */

export {};
