// The status page. Names come from strangers, so everything is added as text, never as markup.
"use strict";

const REFRESH_MS = 5000;
const MAX_ROWS = 300;
let hosts = [];

const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, classes, ...children) => filled(document.createElement(tag), { class: classes }, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const row = (...cells) => html("tr", "", ...cells.map((cell) => html("td", "", ...[cell].flat())));
const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// The picture: the mesh on the left, the LAN on the right, and the routers between them.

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
  if (!thread.device) return ["note", "no radio"];
  if (!thread.attached) return ["fail", "not attached"];
  if (thread.published) return ["ok", `${thread.link}: serving`];
  return [thread.problem ? "fail" : "warn", thread.standing_by ? "standing by" : "not published"];
}

function lanLink({ mdns, lan }) {
  if (mdns.backend === "off") return ["note", "not advertising"];
  if (!lan.interfaces.length) return ["fail", "no interface"];
  if (mdns.problem) return ["fail", `${mdns.backend}: failing`];
  const conflicts = mdns.conflicts.length;
  return conflicts ? ["warn", counted(conflicts, "conflict")] : ["ok", `${mdns.backend}: advertising`];
}

function drawPicture(status) {
  const { thread, replication } = status;
  const step = 96;
  const height = 66 + step * replication.partners.length;
  const place = thread.attached ? [thread.network_name, `channel ${thread.channel}`] : [];
  const shapes = [
    box(116, 1, height, "Thread mesh", place),
    box(550, 1, 66, "This router", [`${counted(status.hosts, "host")}, ${counted(status.services, "service")}`], "self"),
    box(984, 1, height, "LAN", status.lan.interfaces.map((each) => each.name).slice(0, 2)),
    link("M231 34H435", 333, 25, meshLink(thread)),
    link("M665 34H869", 767, 25, lanLink(status)),
  ];
  replication.partners.forEach((partner, n) => {
    const y = 1 + step * (n + 1);
    const synchronised = partner.state === "routine";
    const entry = thread.entries.some((each) => each.rloc16 === partner.rloc16);
    shapes.push(
      box(550, y, 66, partner.name, [partner.address ?? ""]),
      link(`M510 ${y - 30}V${y}`, 570, y - 11, synchronised ? ["ok", "synchronised"] : ["warn", partner.state]),
      link(`M231 ${y + 33}H435`, 333, y + 24, entry ? ["ok", "serving"] : ["note", "no entry seen"]),
      link(`M665 ${y + 33}H869`, 767, y + 24, synchronised ? ["ok", "connected"] : ["fail", "not connected"]));
  });
  byId("picture").setAttribute("viewBox", `0 0 1100 ${height + 2}`);
  byId("picture").replaceChildren(...shapes);
}

// The tables.

function nodeId(service) {
  const match = service.type === "_matter._tcp" && /^[0-9a-f]{16}-([0-9a-f]{16})$/i.exec(service.instance);
  return match ? BigInt(`0x${match[1]}`) : null;
}

function matches(host, words) {
  const nodes = host.services.map(nodeId).filter((id) => id !== null);
  const ids = nodes.flatMap((id) => [`${id}`, `0x${id.toString(16)}`]);
  const services = host.services.flatMap((service) => [service.name, service.instance, ...service.txt]);
  const text = [host.name, ...host.addresses, ...services].join("\n").toLowerCase();
  return words.every((word) => ids.includes(word) || text.includes(word));
}

function deviceRow(host) {
  const names = (texts) => texts.map((text) => html("div", "name", text));
  const { state, problem } = host.advertising;
  return row(
    names([host.name]),
    names(host.addresses),
    [...names(host.services.map((service) => service.name)), html("div", "quiet", problem ?? "")],
    `${duration(host.age)} ago, ${host.replicated ? "at a partner" : "here"}`,
    duration(host.expires_in),
    html("span", `badge ${problem ? "warn" : state === "advertised" ? "ok" : "note"}`, state));
}

function drawDevices() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const found = hosts.filter((host) => matches(host, words));
  byId("devices").tBodies[0].replaceChildren(...found.slice(0, MAX_ROWS).map(deviceRow));
  byId("count").textContent = words.length ? `${found.length} of ${hosts.length}` : `${hosts.length}`;
  const none = hosts.length ? "No device matches." : "No device is registered.";
  const more = found.length > MAX_ROWS ? `The first ${MAX_ROWS} are shown; search for the others.` : "";
  byId("remark").textContent = found.length ? more : none;
}

function drawFindings(findings) {
  byId("findings").tBodies[0].replaceChildren(...findings.map(({ level, check, detail, remedy }) =>
    row(html("span", `badge ${level}`, level), check, [detail, html("div", "quiet", remedy ?? "")])));
  const count = (level) => findings.filter((finding) => finding.level === level).length;
  if (count("fail")) setVerdict("fail", counted(count("fail"), "failure"));
  else if (count("warn")) setVerdict("warn", counted(count("warn"), "warning"));
  else setVerdict("ok", "all is well");
}

function setVerdict(level, text) {
  byId("verdict").className = `badge ${level}`;
  byId("verdict").textContent = text;
}

async function refresh() {
  setTimeout(refresh, REFRESH_MS);
  if (document.hidden) return;
  const get = async (name) => (await fetch(`api/${name}`, { signal: AbortSignal.timeout(3 * REFRESH_MS) })).json();
  const answers = await Promise.all(["status", "hosts", "doctor"].map(get)).catch(() => null);
  document.body.classList.toggle("lost", !answers);
  if (!answers) return setVerdict("fail", "the service does not answer");
  const [status, list, doctor] = answers;
  hosts = list;
  byId("summary").textContent = `${status.zone} · up ${duration(status.uptime)} · version ${status.version}`;
  drawPicture(status);
  drawDevices();
  drawFindings(doctor.findings);
}

byId("search").addEventListener("input", drawDevices);
refresh();
