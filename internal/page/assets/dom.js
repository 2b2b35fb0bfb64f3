// Elements are only ever built from nodes and text, never from markup.

export const byID = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (name.startsWith("--")) element.style.setProperty(name, value);
    else if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

// html makes an element. A function among its attributes is a listener, and a
// name that begins with -- is a CSS variable.
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// update replaces an element's children unless they would stay the same, so that
// a refresh disturbs neither a selection nor a screen reader.
export function update(element, ...children) {
  const next = fill(element.cloneNode(), {}, children);
  if (!next.isEqualNode(element)) element.replaceChildren(...next.childNodes);
}

// tell shows a message, or hides its element if there is none.
export function tell(element, message) {
  update(element, message);
  element.hidden = !message;
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
