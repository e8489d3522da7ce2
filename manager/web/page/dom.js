// Elements are made from text and other elements only, so a name or a label can never become markup.

const SVG_TAGS = new Set(["svg", "g", "path", "circle", "rect", "title"]);
const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit"];

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean | undefined | ((event: any) => void)>} attributes
 * @param {Child[]} children
 * @returns {any}
 */
export function h(tag, attributes = {}, ...children) {
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag)
                                    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : `${value}`);
  }
  const add = (/** @type {Child} */ child) => {
    if (Array.isArray(child)) child.forEach(add);
    else if (child) element.append(child);
  };
  add(children);
  return element;
}

/** @param {Node} node */
const keyOf = node => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") ?? "" : ""}`;

/** @param {Node} shown @param {Node} wanted */
function update(shown, wanted) {
  if (!(shown instanceof Element && wanted instanceof Element)) {
    if (shown.nodeValue !== wanted.nodeValue) shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const {name, value} of wanted.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  for (const name of HANDLERS) Reflect.set(shown, name, Reflect.get(wanted, name));
  updateChildren(shown, [...wanted.childNodes]);
}

/** @param {Element} parent @param {Node[]} wanted */
function updateChildren(parent, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const unused = new Map();
  for (const node of parent.childNodes) unused.get(keyOf(node))?.push(node) ?? unused.set(keyOf(node), [node]);
  const matches = wanted.map(node => unused.get(keyOf(node))?.shift());
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  wanted.forEach((node, index) => {
    const match = matches[index];
    if (match) update(match, node);
    if (match && match === next) next = match.nextSibling;
    else parent.insertBefore(match ?? node, next);
  });
}

/**
 * Changes only what differs, so that focus, selections and scrolling last. Siblings are told apart by data-key.
 * @param {Element} parent @param {Child} content
 */
export function show(parent, content) {
  const focused = document.activeElement;
  updateChildren(parent, [...h("div", {}, content).childNodes]);
  if (!(focused instanceof HTMLElement) || focused === document.activeElement) return;
  // Moving or removing an element takes its focus away.
  (focused.isConnected ? focused : document.querySelector("h1"))?.focus({preventScroll: true});
}

/** @param {string} id */
export const byId = id => /** @type {HTMLElement} */ (document.getElementById(id));
