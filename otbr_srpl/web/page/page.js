// The status page.
import { drawDevice, drawDevices, missingFirst } from "./devices.js";
import { drawMap, nameOf } from "./map.js";
import { byId, duration, plain, show, urlWith, view } from "./nodes.js";
import { drawPicture } from "./picture.js";
import { drawTimeline } from "./timeline.js";
import { drawVerdict, setVerdict } from "./verdict.js";

const REFRESH_MS = 5000;
const HISTORY_MS = 60000;
const TYPING_MS = 150;
const DEFAULT_SPAN = "86400";
const GATEWAY_ERRORS = [502, 503, 504]; // A proxy's word for a service that does not answer.
const LONG_NUMBER = 4; // Digits from which a number that is no node ID may be part of anything.

let hosts = [];
let events = [];
let mesh = { nodes: [], links: [], absent: [], weak_points: [], byAddress: new Map() };
let match = { text: "", names: [], exact: false }; // What the service's matcher made of the search.
let fetched = {};
let typing;
let opener; // Where the focus was before a device was opened.

class Refusal extends Error {}

async function get(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(3 * REFRESH_MS) });
  if (GATEWAY_ERRORS.includes(response.status)) throw new Error(response.statusText);
  if (!response.ok) throw new Refusal((await response.text()).slice(0, 200));
  return response.json();
}

// Searching. The service reads the text as `show` does; unless it is sure, any part of a device's data counts too.

const searched = () => byId("search").value.trim();
const hasNode = (host, number) => host.matter.some((each) => each.node === number);

function searchTest() {
  const text = searched();
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  if (/^\d+$/.test(text)) {
    const nodes = hosts.filter((host) => hasNode(host, text)).map((host) => host.name);
    if (nodes.length) return (name) => nodes.includes(name);
    if (text.length < LONG_NUMBER) return (name, texts) => texts.some((each) => each.split(/[\s=]/).includes(text));
  }
  const { names, exact } = match.text === text ? match : { names: [], exact: false };
  return (name, texts, ids = []) => {
    const all = plain(texts.join("\n")).toLowerCase();
    return names.includes(name) || (!exact && words.every((word) => ids.includes(word) || all.includes(word)));
  };
}

function foundHosts(test) {
  return hosts.filter((host) => {
    const services = host.services.flatMap((service) => [service.name, service.instance, ...service.txt]);
    const ids = host.matter.flatMap((each) => [each.node, each.node_hex.toLowerCase()]);
    return test(host.name, [host.name, host.alias ?? "", ...host.last_addresses, ...services], ids);
  });
}

async function askMatcher() {
  const text = searched();
  if (!text) return;
  const found = await get(`find?${new URLSearchParams({ host: text })}`).catch(() => null);
  if (!found || text !== searched()) return;
  match = { text, ...found };
  draw();
}

function draw() {
  const test = searchTest();
  const found = searched() ? foundHosts(test) : hosts;
  const names = new Set(found.map((host) => host.name));
  const aliases = new Set(found.map((host) => host.alias).filter(Boolean));
  drawDevices(found, hosts.length, searched() !== "");
  drawDevice(view().get("device"), hosts, mesh, events);
  drawMap(mesh, (node) => names.has(node.host) || test(node.host, [nameOf(node), node.ext_address]));
  // The router's own events stay: they are often why something happened to a device.
  const concerns = ({ host, alias }) => !host || names.has(host) || aliases.has(alias) || test(host, [host, alias ?? ""]);
  drawTimeline(events.filter(concerns), Number(byId("span").value));
}

// The history is long, so it is fetched only when it has a new end, and now and then for new aliases.
// Its times are taken from ages, so that they are right even if the router's clock is not.
async function getHistory() {
  const end = JSON.stringify((await get("history?last=1")).map(({ time, detail }) => [time, detail]));
  if (end !== fetched.end || Date.now() - fetched.at > HISTORY_MS) {
    const all = await get("history");
    const offset = all.length ? Date.now() - 1000 * (all.at(-1).age + all.at(-1).time) : 0;
    const steady = Math.abs(offset - fetched.offset) < REFRESH_MS ? fetched.offset : offset; // Ages are rounded.
    const dated = all.map((event) => ({ ...event, at: 1000 * event.time + steady }));
    fetched = { end, events: dated.sort((a, b) => a.at - b.at), at: Date.now(), offset: steady };
  }
  return fetched.events;
}

// Each part is drawn if its own answer has come.
async function refresh() {
  if (document.hidden) return;
  const answers = await Promise.allSettled([get("status"), get("hosts?all"), getHistory(), get("doctor"), get("mesh")]);
  const [status, list, history, doctor, map] = answers.map((answer) => answer.value);
  const failures = answers.map((answer) => answer.reason).filter(Boolean);
  const lost = failures.some((failure) => !(failure instanceof Refusal));
  document.body.classList.toggle("lost", lost);
  if (lost) return setVerdict("fail", "the service does not answer");
  hosts = list?.sort(missingFirst) ?? hosts;
  events = history ?? events;
  if (map) mesh = { ...map, byAddress: new Map([...map.nodes, ...map.absent].map((node) => [node.ext_address, node])) };
  if (status) {
    show(byId("summary"), `${plain(status.zone)} · up ${duration(status.uptime)} · version ${status.version}`);
    drawPicture(status);
  }
  draw();
  if (doctor) drawVerdict(doctor.findings, hosts, events);
  if (failures.length) setVerdict("fail", failures[0].message);
  askMatcher();
}

async function keepRefreshing() {
  await refresh().finally(() => setTimeout(keepRefreshing, REFRESH_MS));
}

function readUrl() {
  byId("search").value = view().get("q") ?? "";
  byId("span").value = view().get("span") ?? DEFAULT_SPAN;
  byId("span").value ||= DEFAULT_SPAN;
}

function writeUrl() {
  const span = byId("span").value;
  history.replaceState(null, "", urlWith({ q: searched(), span: span === DEFAULT_SPAN ? null : span }));
  draw();
}

addEventListener("hashchange", () => {
  if (byId("device").hidden) opener = document.activeElement;
  readUrl();
  draw();
  askMatcher();
  (byId("device").hidden ? opener : byId("device"))?.focus();
});
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && view().has("device")) location.hash = urlWith({ device: null });
});
document.addEventListener("visibilitychange", refresh);
byId("search").addEventListener("input", () => {
  writeUrl();
  clearTimeout(typing);
  typing = setTimeout(askMatcher, TYPING_MS);
});
byId("span").addEventListener("change", writeUrl);
byId("skip").addEventListener("click", () => byId("devices").focus());
readUrl();
keepRefreshing();
