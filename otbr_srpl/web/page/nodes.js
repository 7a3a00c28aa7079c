// Building the page. Names come from strangers, so everything is added as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function having(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}
function filled(node, attributes, children) {
  node.append(...children.filter((child) => child !== ""));
  return having(node, attributes);
}
export const html = (tag, classes, ...children) => filled(document.createElement(tag), { class: classes }, children);
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const row = (...cells) => html("tr", "", ...cells.map((cell) => html("td", "", ...[cell].flat())));
export const keyed = (key, node) => having(node, { "data-key": key });
export const badge = (level, text) => html("span", `badge ${level}`, text);
export const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// A DNS name without its escapes, but for those that stand for something invisible.
export const plain = (text) => text.replace(/(?:\\\d{3})+|\\([ -/:-@[-`{-~])/g, (escape, literal) => {
  if (literal) return literal;
  const bytes = Uint8Array.from(escape.slice(1).split("\\"), Number);
  const decoded = new TextDecoder().decode(bytes);
  return /[\p{C}\ufffd]/u.test(decoded) ? escape : decoded;
});

// One of the service's sentences, in which commands stand between backticks.
export const prose = (text) =>
  plain(text).split(/`([^`]+)`/).map((part, n) => (n % 2 ? html("code", "", part) : part));

// Give a node these children, changing as little as possible: the focus and selected text stay.
export function show(parent, ...children) {
  const wanted = children.filter((child) => child !== "").map((each) => (each instanceof Node ? each : new Text(each)));
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const old of parent.childNodes) spare.set(keyOf(old), [...(spare.get(keyOf(old)) ?? []), old]);
  const nodes = wanted.map((node) => updated(spare.get(keyOf(node))?.shift(), node));
  for (const old of [...spare.values()].flat()) old.remove();
  let place = parent.firstChild;
  for (const node of nodes) {
    if (node.parentNode === parent && isInUse(node)) place = node; // Moving it would drop the selection.
    if (node === place) place = node.nextSibling;
    else parent.insertBefore(node, place);
  }
}

const isSelected = (node) => !getSelection().isCollapsed && getSelection().containsNode(node, true);
const isInUse = (node) => isSelected(node) || node.contains(document.activeElement);

function updated(old, node) {
  if (!old || old.isEqualNode(node)) return old ?? node;
  if (old instanceof Text) {
    if (!isSelected(old)) old.data = node.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    if (name === "style") old.style.cssText = value; // The page's policy forbids the attribute.
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, ...node.childNodes);
  return old;
}

// What is shown lives in the URL's fragment: `q` is the search, `span` the history's, `device` the open one.
export const view = () => new URLSearchParams(location.hash.slice(1));

export function urlWith(changes) {
  const parameters = view();
  for (const [name, value] of Object.entries(changes)) {
    if (value) parameters.set(name, value);
    else parameters.delete(name);
  }
  return `#${parameters}`;
}

export const deviceLink = (id, classes, ...children) =>
  having(html("a", classes, ...children), { href: urlWith({ device: id }) });
