// Elements are only ever built from nodes and text, never from markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {(Child | Child[])[]} Children */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes a name that begins with -- is a CSS variable */

/** @param {string} id */
export const byID = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {Children} children */
const nodesOf = (children) => children.flat().flatMap((child) => (child ? [typeof child === "string" ? new Text(child) : child] : []));

/**
 * @template {HTMLElement | SVGElement} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Children} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) element.style.setProperty(name, String(value));
    else if (value !== undefined) element.setAttribute(name, String(value));
  }
  element.append(...nodesOf(children));
  return element;
}

/** @type {(tag: string, attributes: Attributes, ...children: Children) => HTMLElement} */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Children) => SVGElement} */
export const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Gives an element these children. It changes only what differs, so that selection, focus and
 * scroll stay. Children that may come and go among others need a data-key.
 * @param {Element} element
 * @param {Children} children
 */
export function update(element, ...children) {
  const wanted = nodesOf(children);
  const kinds = new Set(wanted.map(kindOf));
  for (const child of [...element.childNodes]) if (!kinds.has(kindOf(child))) child.remove();
  let at = element.firstChild;
  for (const node of wanted) {
    if (at && kindOf(at) === kindOf(node)) {
      patch(at, node);
      at = at.nextSibling;
    } else {
      element.insertBefore(node, at);
    }
  }
  while (at?.nextSibling) at.nextSibling.remove();
  at?.remove();
}

/** @param {Node} node */
const kindOf = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/**
 * @param {Node} shown
 * @param {Node} wanted of the same kind
 */
function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  if (!(shown instanceof HTMLElement || shown instanceof SVGElement) || !(wanted instanceof Element)) {
    shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of wanted.attributes) {
    // The page's policy forbids setting the style attribute itself.
    if (name === "style") shown.style.cssText = value;
    else if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  update(shown, [...wanted.childNodes]);
}

/**
 * Shows a message, or hides its element if there is none.
 * @param {HTMLElement} element
 * @param {Child | Child[]} message
 */
export function tell(element, message) {
  update(element, message);
  element.hidden = !message;
}

/** @type {(n: number, noun: string) => string} */
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
