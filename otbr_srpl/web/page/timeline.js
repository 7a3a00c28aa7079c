// The history: a lane for the router and one for each device to which something happened, and the events below.
import { byId, counted, deviceLink, html, keyed, plain, prose, row, show } from "./nodes.js";

const MAX_LANES = 10;
const MAX_EVENTS = 100;
const TICKS = 4;
const LEVELS = {
  registered: "ok", renewed: "ok", attached: "ok",
  overdue: "warn", refused: "warn", conflict: "warn", failover: "warn",
  expired: "fail", detached: "fail",
};
const SILENCE_BEGINS = ["detached", "overdue", "expired"];
const SILENCE_ENDS = ["attached", "registered", "renewed", "removed", "forgotten"];

function levelOf({ kind, detail }) {
  const lost = (kind === "partner" && detail.startsWith("lost")) || (kind === "mesh" && detail.startsWith("detached"));
  return lost ? "fail" : LEVELS[kind] ?? "note";
}

export const ageOf = (event) => Math.max(0, Date.now() - event.at) / 1000;

function when(time, options = {}) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? {} : { month: "short", day: "numeric" };
  return date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...options });
}

// Each stretch in which a device was silent, as [from, to] in ages.
function silences(events) {
  const found = [];
  let from = null;
  for (const { kind, age } of events.filter((event) => event.host)) {
    if (SILENCE_BEGINS.includes(kind)) from ??= age;
    if (SILENCE_ENDS.includes(kind) && from !== null) {
      found.push([from, age]);
      from = null;
    }
  }
  return from === null ? found : [...found, [from, 0]];
}

function lane(title, events, span) {
  const place = (node, from, to = from) => {
    node.style.left = `${100 * Math.max(0, 1 - from / span)}%`;
    if (from !== to) node.style.width = `${(100 * (Math.min(from, span) - to)) / span}%`;
    return node;
  };
  const bars = silences(events).filter(([, to]) => to < span).map((ages) => place(html("i", "silence"), ...ages));
  const marks = events.filter((event) => event.age <= span).map((event) => {
    const mark = place(html("i", `mark ${levelOf(event)}`), event.age);
    mark.title = `${when(event.at)} ${event.kind}: ${plain(event.detail)}`;
    return mark;
  });
  return html("div", "lane", html("span", "", title), html("div", "track", ...bars, ...marks));
}

function lanes(events, span) {
  const byTitle = new Map();
  for (const event of events) {
    const title = event.alias ?? (event.host && plain(event.host));
    if (!byTitle.has(title)) byTitle.set(title, []);
    byTitle.get(title).push(event);
  }
  const isSilent = (own) => silences(own).some(([, to]) => to < span);
  const rank = ([title, own]) => (title === null ? 0 : isSilent(own) ? 1 : 2);
  const all = [...byTitle]
    .filter(([, own]) => own.at(-1).age <= span || isSilent(own))
    .sort((a, b) => rank(a) - rank(b) || a[1].at(-1).age - b[1].at(-1).age);
  const left = all.length - MAX_LANES;
  const remark = left > 0 ? html("p", "more quiet", `No lane for ${counted(left, "more device")}; search for one.`) : "";
  return [...all.slice(0, MAX_LANES).map(([title, own]) => lane(title ?? "Router", own, span)), axis(span), remark];
}

function axis(span) {
  const ticks = Array.from({ length: TICKS }, (_, n) => html("span", "", when(Date.now() - 1000 * span * (1 - n / TICKS))));
  return html("div", "lane axis quiet", html("span", ""), html("div", "ticks", ...ticks));
}

export function eventRow(event, withHost = true) {
  const who = event.host && withHost ? [deviceLink(event.host, "", html("b", "", event.alias ?? plain(event.host))), ": "] : [];
  const repeats = event.count > 1 ? ` (${event.count} times)` : "";
  const cells = [when(event.at, { second: "2-digit" }), html("span", levelOf(event), event.kind), [...who, ...prose(event.detail + repeats)]];
  return keyed(`${event.time} ${event.kind} ${event.host}`, row(...cells));
}

// `events` has the oldest first. `span` is in seconds, or 0 for all.
export function drawTimeline(dated, span) {
  const events = dated.map((event) => ({ ...event, age: ageOf(event) }));
  span ||= Math.max(60, ...events.map((event) => event.age));
  const recent = events.filter((event) => event.age <= span);
  show(byId("lanes"), ...lanes(events, span));
  show(byId("events").tBodies[0], ...recent.slice(-MAX_EVENTS).reverse().map((event) => eventRow(event)));
  const more = recent.length > MAX_EVENTS ? `The latest ${MAX_EVENTS} are shown; search for a device.` : "";
  show(byId("earlier"), recent.length ? more : "Nothing is recorded for that time.");
}
