// All text reaches the page through this module, and only ever as text nodes.

/** An HTML element. Children are nodes or strings; those that are absent or false are left out. */
export function element(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function shape(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) {
    if (child === undefined || child === false) continue;
    node.append(child instanceof Node ? child : document.createTextNode(printable(child)));
  }
  return node;
}

/** Leaves unchanged text alone, so that screen readers do not repeat it. */
export function setText(node, value) {
  const text = printable(value);
  if (node.textContent !== text) node.textContent = text;
}

/** Spells out invisible characters, with which a name could pass for another or reverse a line. */
function printable(value) {
  return String(value).replace(
    /[\p{Cc}\p{Cf}]/gu,
    (character) => `\\u{${character.codePointAt(0).toString(16)}}`,
  );
}

export function byId(id) {
  return document.getElementById(id);
}
