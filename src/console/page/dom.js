// Describes elements, and updates the document to match a description. Elements that stay are
// changed in place, so a refresh keeps the focus, the scroll position and the selected text.
// Strings only ever become text nodes or attribute values. The small shared components follow.

import { number, printable } from "./format.js";

/**
 * Attributes, with these exceptions: `key` identifies an element among its siblings, `style` is an
 * object of CSS properties, and `value`, `checked` and `on…` set the element's own properties.
 * @typedef {Record<string, any>} Props
 */
/** @typedef {{tag: string, props: Props, children: Child[]}} Description */
/** @typedef {Description | string | null | undefined | false | Children} Child */
/** @typedef {Child[]} Children */

const SVG = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "path"]);

/** @type {WeakMap<Node, Description>} */
const descriptions = new WeakMap();
/** @type {WeakMap<Node, string>} */
const slots = new WeakMap();

/**
 * Describes an element.
 * @param {string} tag
 * @param {Props} props
 * @param {Child[]} children
 * @returns {Description}
 */
export function h(tag, props = {}, ...children) {
  return { tag, props, children };
}

/**
 * Makes the children of `parent` match `children`.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function render(parent, children) {
  const unused = new Map([...parent.childNodes].map((node) => [slots.get(node) ?? node, node]));
  const nodes = [];
  /** @type {Map<string, number>} */
  const uses = new Map();
  for (const [name, child] of withSlots(children, "")) {
    // Siblings may have the same key, and are then told apart by their order.
    const earlier = uses.get(name) ?? 0;
    uses.set(name, earlier + 1);
    const slot = `${earlier} ${name}`;
    const node = unused.get(slot) ?? create(child);
    unused.delete(slot);
    slots.set(node, slot);
    update(node, child);
    nodes.push(node);
  }
  for (const node of unused.values()) {
    node.remove();
  }
  arrange(parent, nodes);
}

/**
 * Flattens the children, and names the slot of each: its key, or else its place in the nested lists.
 * An absent child keeps its place, so that its siblings are not rebuilt when it appears.
 * @param {Child[]} children
 * @param {string} prefix
 * @returns {Generator<[string, Description | string]>}
 */
function* withSlots(children, prefix) {
  for (const [index, child] of children.entries()) {
    if (Array.isArray(child)) {
      yield* withSlots(child, `${prefix}${index}.`);
    } else if (typeof child === "string") {
      yield [`${prefix}${index}`, child];
    } else if (child) {
      yield [`${prefix}${child.tag} ${child.props.key ?? index}`, child];
    }
  }
}

/** @param {Description | string} child */
function create(child) {
  if (typeof child === "string") {
    return document.createTextNode("");
  }
  return SVG_TAGS.has(child.tag)
    ? document.createElementNS(SVG, child.tag)
    : document.createElement(child.tag);
}

/**
 * @param {ChildNode} node
 * @param {Description | string} child
 */
function update(node, child) {
  if (typeof child === "string") {
    const text = printable(child);
    if (node.nodeValue !== text) {
      node.nodeValue = text;
    }
    return;
  }
  const previous = descriptions.get(node);
  if (previous === child) {
    return;
  }
  descriptions.set(node, child);
  const element = /** @type {HTMLElement} */ (node);
  // The children come first, because a select needs its options before it can take a value.
  render(element, child.children);
  for (const name of Object.keys({ ...previous?.props, ...child.props })) {
    // An unchanged `value` is not set again, so what the user has typed since then stays.
    if (name !== "key" && child.props[name] !== previous?.props[name]) {
      setProp(element, name, child.props[name], previous?.props[name]);
    }
  }
}

/**
 * @param {HTMLElement} element
 * @param {string} name
 * @param {any} value
 * @param {any} previous
 */
function setProp(element, name, value, previous) {
  if (name === "style") {
    // The content security policy forbids the style attribute, but allows the CSSOM.
    for (const property of Object.keys({ ...previous, ...value })) {
      element.style.setProperty(property, value?.[property] ?? null);
    }
  } else if (name === "value" || name === "checked" || name.startsWith("on")) {
    if (name === "value" && element instanceof HTMLOptionElement) {
      element.value = value;
    } else if (Reflect.get(element, name) !== value) {
      Reflect.set(element, name, value ?? null);
    }
  } else if (value === undefined || value === null || value === false) {
    element.removeAttribute(name);
  } else {
    element.setAttribute(name, value === true ? "" : printable(String(value)));
  }
}

/**
 * Puts the nodes in order. Moving a node would take the focus or the selection out of it, so the
 * node that has them stays where it is, and the others move around it.
 * @param {Element} parent
 * @param {ChildNode[]} nodes
 */
function arrange(parent, nodes) {
  if (nodes.every((node, index) => parent.childNodes[index] === node)) {
    return;
  }
  const selectionStart = getSelection()?.anchorNode ?? null;
  const fixed =
    nodes.find((node) => node.contains(document.activeElement)) ??
    nodes.find((node) => node.contains(selectionStart));
  let cursor = parent.firstChild;
  for (const node of nodes) {
    if (node === cursor || node === fixed) {
      cursor = node.nextSibling;
    } else {
      parent.insertBefore(node, cursor);
    }
  }
}

/**
 * Joins the class names that apply.
 * @param {(string | false | null | undefined)[]} names
 */
export function classes(...names) {
  return names.filter(Boolean).join(" ");
}

/**
 * Shows a name or an ID on one line, isolated from the direction of the text around it.
 * @param {string} text
 */
export function identifier(text) {
  return h("bdi", { class: "identifier", title: text }, text);
}

// Each state has a shape of its own, so that none depends on colour.
const CIRCLE = "M8 1.5a6.5 6.5 0 1 0 0 13 6.5 6.5 0 0 0 0-13z";
const ICONS = {
  ok: `${CIRCLE}M5.2 8.2l2 2 3.6-4`,
  info: `${CIRCLE}M8 7.5V11M8 5v.1`,
  warning: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.5v.1",
  problem: "M5.3 1.5h5.4l3.8 3.8v5.4l-3.8 3.8H5.3l-3.8-3.8V5.3zM5.8 5.8l4.4 4.4m0-4.4l-4.4 4.4",
  emergency: "M4 13V9a4 4 0 0 1 8 0v4M2 13.5h12M8 1v1.5M2.3 3.3l1 1m10.4-1l-1 1M8 9v4",
  idle: "M4.5 8h7",
  paused: "M5.5 3.5v9m5-9v9",
  talking: "M2 7v2m3-4.5v7M8 2v12m3-9v6m3-4v2",
  broadcast:
    "M8 7.5v1M5.5 5.5a3.5 3.5 0 0 0 0 5m5-5a3.5 3.5 0 0 1 0 5M3.3 3.3a6.6 6.6 0 0 0 0 9.4m9.4-9.4a6.6 6.6 0 0 1 0 9.4",
  unicast: "M2 8h11M9.5 4.5L13 8l-3.5 3.5",
  mixed: "M2 8h4l6-4.5M6 8l6 4.5M9 3h3.5v3.2M9 13h3.5V9.8",
  ascending: "M4 10l4-4 4 4",
  descending: "M4 6l4 4 4-4",
};

/** @typedef {keyof typeof ICONS} IconName */

/** @param {IconName} name */
export function icon(name) {
  const props = { class: "icon", viewBox: "0 0 16 16", "aria-hidden": "true" };
  return h("svg", props, h("path", { d: ICONS[name] }));
}

/**
 * Shows a state as an icon and a word, in the state's colour.
 * @param {IconName} name
 * @param {string} text
 */
export function state(name, text) {
  return h("span", { class: `state ${name}` }, icon(name), text);
}

/**
 * Shows a state that must stand out.
 * @param {IconName} name
 * @param {string} text
 */
export function badge(name, text) {
  return h("span", { class: `badge ${name}` }, icon(name), text);
}

/**
 * @param {Child} label
 * @param {() => void} action
 * @param {Props} props
 */
export function button(label, action, props = {}) {
  return h("button", { type: "button", onclick: action, ...props }, label);
}

/**
 * @param {string} label
 * @param {Description} control
 */
export function field(label, control) {
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/**
 * Adapts a function of a control's value to an event handler.
 * @param {(value: string) => void} action
 */
export function withValue(action) {
  return (/** @type {{target: HTMLInputElement}} */ event) => action(event.target.value);
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} value
 * @param {(value: string) => void} action
 */
export function select(label, options, value, action) {
  const props = { value, onchange: withValue(action), "aria-label": label };
  const choices = options.map(([key, text]) => h("option", { key, value: key }, text));
  return field(label, h("select", props, choices));
}

/**
 * @param {string} label
 * @param {string} placeholder
 * @param {string} value
 * @param {(value: string) => void} action
 */
export function searchBox(label, placeholder, value, action) {
  const props = { type: "search", id: "search", placeholder, value, oninput: withValue(action) };
  const hints = { maxlength: 255, autocomplete: "off", spellcheck: "false" };
  return field(label, h("input", { ...props, ...hints, "aria-keyshortcuts": "/" }));
}

/**
 * A section with a heading, which also names it for screen readers.
 * @param {string} id
 * @param {string} heading
 * @param {Child} tools What stands beside the heading.
 * @param {Child[]} content
 */
export function panel(id, heading, tools, ...content) {
  return h(
    "section",
    { key: id, id, class: "panel", "aria-labelledby": `${id}-heading` },
    h("div", { class: "panel-head" }, h("h2", { id: `${id}-heading` }, heading), tools),
    content,
  );
}

/** @param {Child[]} content */
export function empty(...content) {
  return h("p", { class: "empty" }, content);
}

/**
 * @param {string} name The table's class.
 * @param {string} label
 * @param {Child[]} headings
 * @param {Child[]} rows
 */
export function table(name, label, headings, rows) {
  const head = h("thead", {}, h("tr", {}, headings));
  const content = h("table", { class: name, "aria-label": label }, head, h("tbody", {}, rows));
  return h("div", { class: "scroller" }, content);
}

/**
 * @param {string} label
 * @param {string} name The column's class.
 */
export function column(label, name) {
  return h("th", { scope: "col", class: name }, label);
}

/**
 * @param {string} label
 * @param {string} name The column's class.
 * @param {"ascending" | "descending" | null} order Null if the table is not sorted by this column.
 * @param {() => void} action
 */
export function sortableColumn(label, name, order, action) {
  const props = { scope: "col", class: name, "aria-sort": order };
  return h("th", props, button([label, order && icon(order)], action));
}

/**
 * Reads a page number, which counts from 1, and limits it to the pages that exist.
 * @param {string | number} wanted
 * @param {number} total
 * @param {number} pageSize
 */
export function pageOf(wanted, total, pageSize) {
  const last = Math.max(1, Math.ceil(total / pageSize));
  const page = Math.min(last, Math.max(1, Math.floor(Number(wanted)) || 1));
  const start = (page - 1) * pageSize;
  return { page, last, total, start, end: Math.min(total, start + pageSize) };
}

/**
 * @param {string} noun What the pages list.
 * @param {ReturnType<typeof pageOf>} position
 * @param {(page: number) => void} turnTo
 */
export function pager(noun, { page, last, total, start, end }, turnTo) {
  /**
   * A disabled button would lose the focus, so this one only says that it is disabled.
   * @param {string} label
   * @param {number} target
   */
  function turn(label, target) {
    const exists = target >= 1 && target <= last;
    return button(label, () => exists && turnTo(target), { "aria-disabled": String(!exists) });
  }
  return (
    last > 1 &&
    h(
      "nav",
      { class: "pager", "aria-label": `Pages of ${noun}` },
      h("span", {}, `${number(start + 1)}–${number(end)} of ${number(total)}`),
      turn("Previous", page - 1),
      turn("Next", page + 1),
    )
  );
}
