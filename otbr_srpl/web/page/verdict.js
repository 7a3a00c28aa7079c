// What needs doing, at the top of the page, and all of the doctor's findings at its end.
import { isMissing } from "./devices.js";
import { badge, byId, counted, deviceLink, html, keyed, plain, prose, row, show } from "./nodes.js";
import { ageOf } from "./timeline.js";

const URGENCY = { fail: 0, warn: 1, note: 2, ok: 3 };
const REFUSAL_SECONDS = 7200; // A refused device tries again well within that.
const MAX_REFUSED = 5;

const findingRow = ({ level, check, detail, remedy }) =>
  keyed(`${check} ${level}`, row(badge(level, level), check, [...prose(detail), html("div", "quiet", ...prose(remedy ?? ""))]));

const refusalRow = (event) => keyed(event.host, row(badge("warn", "warn"), "refused", [
  deviceLink(event.host, "", event.alias ?? plain(event.host)), ": ", ...prose(event.detail),
  html("div", "quiet", ...prose("`otbr-srpl show HOST` tells more; after a factory reset, `otbr-srpl forget HOST` frees its names")),
]));

// The last refusal of each host that has not been accepted since.
function refusals(hosts, events) {
  const ages = new Map(hosts.map((host) => [host.name, host.age]));
  const last = new Map();
  for (const event of events) {
    if (event.kind === "refused" && event.host) last.set(event.host, event);
    else if (["registered", "forgotten"].includes(event.kind) && event.at >= last.get(event.host)?.at) last.delete(event.host);
  }
  return [...last.values()].filter((event) => ageOf(event) < Math.min(REFUSAL_SECONDS, (ages.get(event.host) ?? Infinity) + 1));
}

export function setVerdict(level, text) {
  byId("verdict").className = `badge ${level}`;
  show(byId("verdict"), text);
}

export function drawVerdict(findings, hosts, events) {
  const worstFirst = [...findings].sort((a, b) => URGENCY[a.level] - URGENCY[b.level]);
  show(byId("findings").tBodies[0], ...worstFirst.map(findingRow));

  const refused = refusals(hosts, events);
  const urgent = worstFirst.filter(({ level, check }) => URGENCY[level] <= URGENCY.warn || check === "devices");
  show(byId("attention").querySelector("tbody"), ...urgent.map(findingRow), ...refused.slice(-MAX_REFUSED).map(refusalRow));
  byId("attention").hidden = !urgent.length && !refused.length;

  const count = (level) => findings.filter((each) => each.level === level && each.check !== "presence").length;
  const parts = [
    [count("fail"), "failure", ""],
    [hosts.filter(isMissing).length, "device", " missing"],
    [refused.length, "device", " refused"],
    [count("warn"), "warning", ""],
  ].filter(([number]) => number).map(([number, noun, rest]) => counted(number, noun) + rest);
  const fails = findings.some((finding) => finding.level === "fail");
  setVerdict(fails ? "fail" : parts.length ? "warn" : "ok", parts.join(", ") || "all is well");
}
