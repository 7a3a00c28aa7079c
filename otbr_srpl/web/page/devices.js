// The table of devices, and the one that is open.
import { idOf, linkText, linksOf, nameOf, roleOf } from "./map.js";
import { badge, byId, deviceLink, duration, having, html, keyed, plain, prose, row, show, urlWith } from "./nodes.js";
import { eventRow } from "./timeline.js";

const MAX_ROWS = 300;
const MAX_EVENTS = 30;
const ORDER = { overdue: 0, gone: 0, present: 1, replaced: 2 };
const COLUMNS = ["Device", "Address", "Services", "Last heard", "Lease", "State"];

export const titleOf = (host) => host.alias ?? plain(host.name);
export const isMissing = (host) => Boolean(host.cause) || (ORDER[host.presence] === 0 && host.fate !== "removed");
const orderOf = (host) => (host.cause ? 0 : ORDER[host.presence]);
export const missingFirst = (a, b) => orderOf(a) - orderOf(b) || titleOf(a).localeCompare(titleOf(b));

function stateOf(host) {
  const { state, problem } = host.advertising;
  if (host.presence === "replaced") return ["note", "replaced"];
  if (host.presence === "gone") return host.fate === "removed" ? ["note", "removed itself"] : ["fail", "gone"];
  if (host.cause) return ["fail", "off the mesh"];
  if (host.presence === "overdue") return ["warn", "overdue"];
  if (host.served_by) return ["ok", state === "advertised" ? "covered" : "copied"];
  return [problem ? "warn" : state === "advertised" ? "ok" : "note", state];
}

const names = (texts, classes = "") => texts.map((text) => html("div", `name ${classes}`, plain(text)));
const nodeLines = (host) => host.matter.map((each) =>
  html("div", "", `node ${each.node} `, html("span", "quiet", `(${each.node_hex}), fabric ${each.fabric}`)));
const lastHeard = (host) =>
  `${duration(host.age)} ago, ${host.served_by ? `at ${host.served_by}` : host.replicated ? "at a partner" : "here"}`;
const lease = (host) => (host.served_by ? "copy" : host.state === "active" ? duration(host.expires_in) : "ended");
const remarkOn = (host) =>
  (host.replaced_by ? `now registers as ${host.replaced_by}` : host.cause ?? host.advertising.problem ?? "");

function deviceRow(host) {
  const others = host.services.filter((service) =>
    service.type !== "_matter._tcp" || !/^[0-9a-f]{16}-[0-9a-f]{16}$/i.test(service.instance));
  const line = row(
    deviceLink(host.name, "", host.alias ? html("b", "", host.alias) : "", ...names([host.name])),
    names(host.last_addresses, host.state === "active" ? "" : "former"),
    [...nodeLines(host), ...names(others.map((service) => service.name)), html("div", "quiet", ...prose(remarkOn(host)))],
    lastHeard(host),
    lease(host),
    badge(...stateOf(host)));
  [...line.cells].forEach((cell, n) => (cell.dataset.column = COLUMNS[n]));
  return keyed(host.name, line);
}

export function drawDevices(found, total, searching) {
  show(byId("devices").tBodies[0], ...found.slice(0, MAX_ROWS).map(deviceRow));
  show(byId("count"), searching ? `${found.length} of ${total}` : `${total}`);
  const none = total ? "No device matches." : "No device is registered.";
  const more = found.length > MAX_ROWS ? `The first ${MAX_ROWS} are shown; search for the others.` : "";
  show(byId("remark"), found.length ? more : none);
}

function hostFacts(host) {
  const services = host.services.map((service) => html("div", "service",
    html("div", "name", plain(service.name)),
    html("div", "quiet", plain([`port ${service.port}`, ...service.subtypes, ...service.txt].join(" · ")))));
  return [
    ["State", [badge(...stateOf(host)), " ", ...prose(remarkOn(host))]],
    ["Host", names([host.name])],
    ["Matter", nodeLines(host)],
    ["Addresses", names(host.last_addresses, host.state === "active" ? "" : "former")],
    ["Services", services],
    ["Last heard", [lastHeard(host)]],
    ["Lease", [lease(host)]],
  ];
}

function nodeFacts(mesh, node) {
  const linked = (other, link) =>
    html("div", "", deviceLink(idOf(other), "", nameOf(other)), link ? html("span", "quiet", ` ${linkText(link)}`) : "");
  const links = linksOf(mesh, node);
  const earlier = node.other_parents.map((address) => mesh.byAddress.get(address)).filter(Boolean);
  const weak = mesh.weak_points.filter((point) => point.nodes.includes(node.ext_address));
  return [
    ["In the mesh", [`${node.cause ? "was a " : ""}${roleOf(node)} `, html("span", "name", `${node.ext_address}, ${node.rloc16}`)]],
    ["Missing", node.cause && !node.host ? prose(node.cause) : []],
    [node.parent ? "Parent" : "Routers", links.filter(([other]) => other.role !== "child").map((each) => linked(...each))],
    ["Children", links.filter(([other]) => other.role === "child").map((each) => linked(...each))],
    ["Earlier parents", earlier.map((other) => linked(other))],
    ["Weak points", weak.map((point) => html("div", "", ...prose(point.detail)))],
  ];
}

// `id` is a host's name, or a node's extended address.
export function drawDevice(id, hosts, mesh, events) {
  byId("device").hidden = !id;
  if (!id) return show(byId("device"));
  const isIt = (name) => name?.toLowerCase() === id.toLowerCase();
  const node = [...mesh.byAddress.values()].find((each) => isIt(each.host) || isIt(each.ext_address));
  const host = hosts.find((each) => isIt(each.name) || each.name === node?.host);
  const own = events.filter((event) => isIt(event.host) || (host && event.host === host.name));
  const facts = [...(host ? hostFacts(host) : []), ...(node ? nodeFacts(mesh, node) : [])].filter(([, value]) => value.length);
  const close = having(html("a", "", "Close"), { href: urlWith({ device: null }) });
  show(byId("device"),
    html("div", "heading", html("h2", "", host ? titleOf(host) : node ? nameOf(node) : plain(id)), close),
    facts.length ? html("dl", "", ...facts.flatMap(([term, value]) => [html("dt", "", term), html("dd", "", ...value)]))
      : html("p", "quiet", "No such device is registered, or on the map."),
    html("table", "events", html("tbody", "", ...own.slice(-MAX_EVENTS).reverse().map((event) => eventRow(event, false)))));
}
