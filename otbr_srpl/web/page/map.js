// The mesh as a tree of the cheapest paths from this router. Each router is a card with its children in it.
import { badge, byId, counted, deviceLink, having, html, keyed, plain, prose, show } from "./nodes.js";

const COSTS = { 1: 4, 2: 2, 3: 1 }; // Thread's, by link quality.
const MAX_COLUMNS = 4; // A deeper tree is indented, as on a phone.
const MAX_NAMED = 3;

export const nameOf = (node) => node.alias ?? plain(node.name);
export const idOf = (node) => node.host ?? node.ext_address;
export const linkText = (link) =>
  `quality ${link.quality}${link.rssi === null ? "" : `, ${link.rssi} dBm`}${link.poor ? ", poor" : ""}`;
export const linksOf = (mesh, node) => mesh.links
  .filter((link) => [link.a, link.b].includes(node.ext_address))
  .map((link) => [mesh.byAddress.get(link.a === node.ext_address ? link.b : link.a), link]);

export function roleOf(node) {
  const role = node.sleepy ? "sleepy child" : node.role;
  if (!node.border_router) return role;
  return role === "router" ? "border router" : `${role}, border router`;
}

// For each router, the one before it on the way from here, and the link to that. Each part has a root.
function uplinks(mesh) {
  const routers = mesh.nodes.filter((node) => node.role !== "child");
  const own = mesh.nodes.find((node) => node.this_router);
  const rank = (node) => ([own?.ext_address, own?.parent].includes(node.ext_address) ? 0 : node.role === "leader" ? 1 : 2);
  const found = new Map();
  for (const root of routers.sort((a, b) => rank(a) - rank(b))) {
    const open = [{ node: root, cost: 0 }];
    while (open.length) {
      const next = open.sort((a, b) => a.cost - b.cost).shift();
      if (found.has(next.node)) continue;
      found.set(next.node, next);
      for (const [node, link] of linksOf(mesh, next.node)) {
        if (node.role !== "child") open.push({ node, link, via: next.node, cost: next.cost + (COSTS[link.quality] ?? 16) });
      }
    }
  }
  for (const node of mesh.absent.filter((each) => each.role !== "child")) {
    const via = mesh.byAddress.get(node.lost_with ?? node.last_neighbour);
    found.set(node, { node, via: found.has(via) || via?.cause ? via : undefined });
  }
  return [...found.values()];
}

function bars(link) {
  const marks = [1, 2, 3].map((n) => html("i", n <= link.quality ? "lit" : ""));
  return having(html("span", `bars ${link.poor ? "warn" : "ok"}`, ...marks), { role: "img", "aria-label": linkText(link) });
}

function chip(mesh, node, isFound) {
  const [, link] = linksOf(mesh, node)[0] ?? [];
  const classes = `chip ${node.cause ? "absent" : link?.poor ? "poor" : ""} ${isFound(node) ? "" : "dim"}`;
  const name = html("bdi", "", nameOf(node) + (node.this_router ? " (this router)" : ""));
  const anchor = deviceLink(idOf(node), classes, link ? bars(link) : html("span", "", "missing:"), name);
  anchor.title = node.cause ?? [nameOf(node), roleOf(node), link && linkText(link)].filter(Boolean).join(", ");
  return keyed(node.ext_address, html("li", "", anchor));
}

function card(mesh, { node, link }, drawn, isFound) {
  const children = [...mesh.absent, ...mesh.nodes].filter((each) => each.parent === node.ext_address);
  const others = linksOf(mesh, node).filter(([other, each]) => other.role !== "child" && !drawn.has(each));
  const names = others.slice(0, MAX_NAMED).map(([other]) => nameOf(other));
  if (others.length > MAX_NAMED) names.push(`${others.length - MAX_NAMED} more`);
  const isSole = mesh.weak_points.some((point) => point.kind === "sole_router" && point.nodes[0] === node.ext_address);
  const about = [node.this_router && "this router", roleOf(node), link && link.rssi !== null && `${link.rssi} dBm`];
  const classes = ["card", node.cause && "absent", node.this_router && "self", node.border_router && "border"];
  const unnamed = node.unnamed_children ? html("li", "quiet", `${node.unnamed_children} that it does not name`) : "";
  return html("div", classes.filter(Boolean).join(" "),
    html("div", `title ${isFound(node) ? "" : "dim"}`,
      link ? bars(link) : "", deviceLink(idOf(node), "", html("bdi", "", nameOf(node))),
      node.cause ? badge("fail", "missing") : isSole ? badge("note", "only way") : ""),
    html("div", "quiet", about.filter(Boolean).join(" · "), names.length ? ` · also hears ${names.join(", ")}` : ""),
    html("ul", "chips", ...children.map((child) => chip(mesh, child, isFound)), unnamed));
}

export function drawMap(mesh, isFound) {
  const places = uplinks(mesh);
  const drawn = new Set(places.map((place) => place.link));
  const left = new Set(places);
  let deepest = 0;
  const branch = (place, depth) => {
    left.delete(place);
    deepest = Math.max(deepest, depth);
    const below = [...left].filter((each) => each.via === place.node).map((each) => branch(each, depth + 1));
    const line = place.link ? (place.link.poor ? "poor" : `quality${place.link.quality}`) : "broken";
    const branches = below.length ? html("ul", "branches", ...below) : "";
    return keyed(place.node.ext_address, html("li", line, card(mesh, place, drawn, isFound), branches));
  };
  const trees = places.filter((place) => !place.via).map((place) => branch(place, 1));
  for (const place of left) trees.push(branch(place, 1));
  show(byId("map"), ...trees);
  byId("map").className = `${deepest > MAX_COLUMNS ? "" : "wide"} ${mesh.surveyed ? "" : "outdated"}`;

  const routers = mesh.nodes.filter((node) => node.role !== "child").length;
  const place = mesh.channel ? `${mesh.network_name}, channel ${mesh.channel} · ` : "";
  show(byId("map-count"), mesh.nodes.length ? `${place}${counted(mesh.nodes.length, "node")}, ${counted(routers, "router")}` : "");
  show(byId("map-remark"), ...(mesh.problem ? prose(`${mesh.nodes.length ? "Not up to date" : "No map"}: ${mesh.problem}.`) : []));
  byId("weak").hidden = !mesh.weak_points.length;
  show(byId("weak").firstElementChild, counted(mesh.weak_points.length, "weak point"));
  show(byId("weak").lastElementChild, ...mesh.weak_points.map((point) =>
    html("li", "", ...prose(point.detail), html("div", "quiet", ...prose(point.remedy)))));
}
