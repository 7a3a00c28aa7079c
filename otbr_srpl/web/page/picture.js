// The mesh on the left, the LAN on the right, and the routers between them. A phone gets a list instead.
import { badge, byId, counted, html, show, svg } from "./nodes.js";

function box(x, y, height, title, lines, classes = "") {
  const clipped = (text) => (text.length > 30 ? text.slice(0, 29) + "…" : text);
  const top = y + height / 2 - lines.length * 9 + 5;
  return svg("g", { class: classes },
    svg("rect", { x: x - 115, y, width: 230, height, rx: 8 }),
    svg("text", { x, y: top, class: "title" }, clipped(title)),
    ...lines.map((line, n) => svg("text", { x, y: top + 18 * (n + 1), class: "note" }, clipped(line))));
}

const link = (path, x, y, [level, label]) =>
  svg("g", { class: `link ${level}` }, svg("path", { d: path }), svg("text", { x, y }, label));

function meshLink(thread) {
  if (!thread.device) return [thread.problem ? "fail" : "note", "no radio"];
  if (!thread.attached) return ["fail", "not attached"];
  if (thread.published) return ["ok", `${thread.link}: serving`];
  if (thread.deferring && !thread.problem) return ["ok", "standing by"];
  return [thread.problem ? "fail" : "warn", thread.standing_by ? "standing by" : "not published"];
}

function lanLink({ mdns, lan }) {
  if (mdns.backend === "off") return ["note", "not advertising"];
  if (!lan.interfaces.length) return ["fail", "no interface"];
  if (mdns.problem) return ["fail", `${mdns.backend}: failing`];
  const conflicts = mdns.conflicts.length;
  return conflicts ? ["warn", counted(conflicts, "conflict")] : ["ok", `${mdns.backend}: advertising`];
}

// Its part in routing, or nothing if it has none.
function duty({ failover }, name, own) {
  const partner = failover.partners.find((each) => each.name === name);
  if (own ? failover.draining : partner?.draining) return "drained";
  if (failover.carriers.includes(name)) return "carries the traffic";
  const state = own ? failover.state : partner?.state ?? partner?.verdict;
  if (state === "dead") return state;
  if (state === "ready") return "stands by for the traffic";
  return state && state !== "off" && state !== "no agent" ? `routing: ${state}` : "";
}

// Each router with the state of its links, as [level, label].
function routers(status) {
  const copied = status.mdns.copies?.hosts;
  const own = {
    name: "This router",
    about: `${counted(status.hosts, "host")}, ${copied ? `${copied} copied` : counted(status.services, "service")}`,
    duty: duty(status, status.replication.name, true),
    mesh: meshLink(status.thread),
    lan: lanLink(status),
  };
  const partners = status.replication.partners.map((partner) => {
    const synchronised = partner.state === "routine";
    const serving = status.thread.entries.some((entry) => entry.rloc16 === partner.rloc16);
    const watched = status.failover.partners.find((each) => each.name === partner.name);
    const offTheMesh = watched?.verdict === "dead" || watched?.state === "no mesh"; // Its entry lingers.
    const stalled = status.thread.stalled?.includes(partner.name);
    const entry = stalled ? ["fail", "not answering"] : serving ? ["ok", "serving"] : ["note", "no entry seen"];
    return {
      name: partner.name,
      about: partner.address ?? "",
      duty: duty(status, partner.name, false),
      mesh: offTheMesh ? ["fail", "not on the mesh"] : entry,
      lan: synchronised ? ["ok", "connected"] : ["fail", "not connected"],
      replication: synchronised ? ["ok", "synchronised"] : ["warn", partner.state],
    };
  });
  return [own, ...partners];
}

function drawWide(status, all) {
  const { thread } = status;
  const step = 96;
  const height = 66 + step * (all.length - 1);
  const place = thread.attached ? [thread.network_name, `channel ${thread.channel}`] : [];
  if (thread.leader && all.length > 1) place.push(`led by ${thread.leader}`);
  const shapes = [
    box(116, 1, height, "Thread mesh", place),
    box(984, 1, height, "LAN", status.lan.interfaces.map((each) => each.name).slice(0, 2)),
  ];
  all.forEach((router, n) => {
    const y = 1 + step * n;
    shapes.push(box(550, y, 66, router.name, [router.about, router.duty].filter(Boolean), n ? "" : "self"));
    if (router.replication) shapes.push(link(`M510 ${y - 30}V${y}`, 570, y - 11, router.replication));
    shapes.push(
      link(`M231 ${y + 33}H435`, 333, y + 24, router.mesh),
      link(`M665 ${y + 33}H869`, 767, y + 24, router.lan));
  });
  byId("picture").setAttribute("viewBox", `0 0 1100 ${height + 2}`);
  show(byId("picture"), ...shapes);
}

function drawNarrow(all) {
  const side = (title, state) => (state ? html("div", "side", html("span", "quiet", title), badge(...state)) : "");
  show(byId("routers"), ...all.map((router) =>
    html("li", "", html("b", "", router.name), " ", html("span", "quiet", [router.about, router.duty].filter(Boolean).join(" · ")),
      side("Mesh", router.mesh), side("LAN", router.lan), side("Replication", router.replication))));
}

export function drawPicture(status) {
  const all = routers(status);
  drawWide(status, all);
  drawNarrow(all);
}
