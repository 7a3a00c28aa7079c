"""The chain from a device to a controller, checked link by link, with the remedy for each failure.

A finding fails if devices are unreachable because of it, and warns if they would be after one more mishap.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from otbr_srpl.service.config import load_config
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.system.text import counted

Status = dict[str, Any]
Level = Literal["ok", "note", "warn", "fail"]

_LITTLE_SPACE = 20 << 20
_SETTLING = 20  # Seconds after the start in which silence proves nothing.


class Finding(NamedTuple):
    check: str
    level: Level
    detail: str
    remedy: str | None = None


def examine(status: Status, state_dir: Path, troubled: Sequence[str] = ()) -> dict[str, Any]:
    """`troubled` names the hosts that are registered but not fully on the LAN."""
    checks: tuple[Callable[[Status], Iterator[Finding]], ...] = (_thread, _ports, _lan, _partners, _clock)
    findings = [finding for check in checks for finding in check(status)]
    return _verdict([*findings, *_devices(troubled), *_store(status["store"]), *_folder(state_dir)])


def examine_stopped(reason: str, config: Path | None, state_dir: Path) -> dict[str, Any]:
    """What can be said without the service: mostly, why it may not have started."""
    findings = [_problem("service", "fail", f"{reason}; `journalctl -u otbr-srpl` shows why it ended")]
    try:
        load_config(config)
        findings.append(Finding("configuration", "ok", "the configuration is valid"))
    except ConfigError as error:
        findings.append(Finding("configuration", "fail", str(error), "correct it, and start the service"))
    return _verdict([*findings, *_folder(state_dir)])


def _verdict(findings: list[Finding]) -> dict[str, Any]:
    ok = not any(finding.level == "fail" for finding in findings)
    return {"ok": ok, "findings": [finding._asdict() for finding in findings]}


def _problem(check: str, level: Level, sentence: str) -> Finding:
    """The parts state a problem as "what is wrong; what to do"."""
    detail, _, remedy = sentence.partition("; ")
    return Finding(check, level, detail, remedy or "see the log: `journalctl -u otbr-srpl`")


def _thread(status: Status) -> Iterator[Finding]:
    thread = status["thread"]
    problem = thread["problem"]
    if thread["link"] == "none" and not thread["device"]:
        remedy = "to serve a mesh, start otbr-agent, or set [thread] device to the dongle's port"
        yield Finding("radio", "warn", "there is no Thread link, so only the LAN is served", remedy)
        return
    if not thread["firmware"] and not thread["attached"]:
        yield _problem("radio", "fail", problem or f"{thread['device']} has not answered yet")
        return
    yield Finding("radio", "ok", f"{thread['link']} on {thread['device']}: {thread['firmware']}")
    if not thread["attached"]:
        yield _problem("attachment", "fail", problem or "this router is not attached")
        return
    place = f"{thread['role']} {thread['rloc16']} of {thread['network_name']}, channel {thread['channel']}"
    yield Finding("attachment", "ok", place)
    yield _entry(thread, status["uptime"])
    if thread["border_routers"]:
        yield Finding("routing", "ok", f"routed to the LAN by {', '.join(thread['border_routers'])}")
    else:
        detail = "no border router routes between the mesh and the LAN, so devices are found but not reached"
        yield Finding("routing", "fail", detail, "start otbr-agent or another border router on this network")


def _entry(thread: Status, uptime: int) -> Finding:
    whom, why = thread["clients_pick"], thread["why"]
    if thread["problem"]:
        return _problem("entry", "warn" if whom in ("partner", "other") else "fail", thread["problem"])
    if whom in ("us", "partner"):
        return Finding("entry", "ok", f"devices pick {'this router' if whom == 'us' else 'a partner'}: {why}")
    if whom == "nobody":
        level: Level = "warn" if uptime < _SETTLING else "fail"
        return Finding("entry", level, why, "wait a few seconds; if it stays, mend the other findings")
    remedy = "let the routers replicate (see the partners), or take over with [thread] outbid = true"
    return Finding("entry", "warn", f"devices may pick a registrar that is no partner: {why}", remedy)


def _ports(status: Status) -> Iterator[Finding]:
    srp = status["srp"]
    if srp["problem"]:
        yield _problem("ports", "warn", srp["problem"])
    else:
        ports = f"UDP and TCP on {', '.join(srp['listen']) or 'no port'}, TLS on {', '.join(srp['tls'])}"
        yield Finding("ports", "ok", ports)


def _lan(status: Status) -> Iterator[Finding]:
    mdns, lan = status["mdns"], status["lan"]
    if mdns["backend"] == "off":
        yield Finding("advertising", "warn", "nothing is advertised", 'set [mdns] backend = "auto"')
        return
    names = ", ".join(interface["name"] for interface in lan["interfaces"])
    if lan["missing"] or not names:
        what = (
            f"{', '.join(lan['missing'])} is down or absent" if lan["missing"] else "no LAN interface is up"
        )
        remedy = "check the cable or Wi-Fi, and [lan] interfaces against `ip link`"
        yield Finding("lan", "warn" if names else "fail", what, remedy)
        if not names:
            return
    if mdns["problem"]:
        yield _problem("advertising", "warn" if mdns["interfaces"] else "fail", mdns["problem"])
    else:
        through = "Avahi" if mdns["backend"] == "avahi" else "the built-in responder"
        yield Finding("advertising", "ok", f"through {through} on {names}")
    yield from (_problem("advertising", "warn", warning) for warning in mdns["warnings"])
    if mdns["hears_others"]:
        yield Finding("multicast", "ok", "other hosts' mDNS is heard")
    else:
        remedy = "allow UDP 5353 in the firewall, and check client isolation and multicast snooping"
        level: Level = "note" if status["uptime"] < _SETTLING else "warn"
        yield Finding("multicast", level, f"no other host's mDNS has been heard on {names}", remedy)


def _partners(status: Status) -> Iterator[Finding]:
    replication = status["replication"]
    partners = replication["partners"]
    if not replication["enabled"]:
        yield Finding("partners", "note", "replication is off", "set [replication] enabled = true")
        return
    if replication["problem"]:
        yield _problem("partners", "warn", replication["problem"])
    if replication["state"] != "routine":
        yield Finding("partners", "note", "still looking for partners", "wait a few seconds")
    elif not partners:
        remedy = "to survive this router's failure, run otbr-srpl on a second one on the same LAN and mesh"
        yield Finding("partners", "note", f"no partner in {status['zone']}", remedy)
    for partner in partners:
        yield _partner(partner, replication["dataset_id"])
    if apple := replication["apple_routers"]:
        detail = (
            f"this mesh has {counted(len(apple), 'Apple router')}, which this one does not replicate with"
        )
        remedy = "to try it, set [replication] apple = true; no Apple device has been tested"
        yield Finding("partners", "warn", detail, remedy)


def _partner(partner: Status, dataset_id: str | None) -> Finding:
    who = f"{partner['name']} at {partner['address']}"
    if partner["state"] != "routine":
        remedy = "check that it runs, that its TLS port is open, and that [replication] secret is the same"
        return Finding("partners", "warn", f"{who}: {partner['problem'] or partner['state']}", remedy)
    if partner["dataset_id"] not in (None, dataset_id):
        detail = f"{who} has the dataset {partner['dataset_id']}, and this router {dataset_id}"
        return Finding("partners", "warn", detail, "wait for them to merge; if it stays, restart one")
    return Finding("partners", "ok", f"{who} is synchronised")


def _clock(status: Status) -> Iterator[Finding]:
    if status["clock"]["synchronised"]:
        yield Finding("clock", "ok", "the system clock is synchronised")
    else:
        detail = "the system clock is not synchronised, so time spent switched off cannot be measured"
        yield Finding("clock", "warn", detail, "run `sudo timedatectl set-ntp true`")


def _devices(troubled: Sequence[str]) -> Iterator[Finding]:
    if troubled:
        names = ", ".join(troubled[:3]) + (f" and {len(troubled) - 3} more" if len(troubled) > 3 else "")
        yield Finding("devices", "warn", f"the LAN may not reach {names}", "`otbr-srpl show HOST` says why")


def _store(store: Status) -> Iterator[Finding]:
    if store["problem"]:
        yield _problem("store", "warn" if store["healthy"] else "fail", store["problem"])
    elif store["set_aside"]:
        detail = f"a damaged database was set aside as {store['set_aside']}"
        yield Finding("store", "warn", detail, "check the SD card; the hosts come back by themselves")
    else:
        yield Finding("store", "ok", f"updates are stored in {store['folder']}")


def _folder(state_dir: Path) -> Iterator[Finding]:
    try:
        free, mode = shutil.disk_usage(state_dir).free, state_dir.stat().st_mode
        read_only = os.statvfs(state_dir).f_flag & os.ST_RDONLY
    except OSError as error:
        yield Finding("state folder", "warn", f"{state_dir}: {error.strerror}", "check --state-dir")
        return
    if read_only:
        remedy = "check `dmesg` for errors of the SD card, and mount it writable"
        yield Finding("state folder", "fail", f"{state_dir} is on a read-only file system", remedy)
    elif free < _LITTLE_SPACE:
        yield Finding("state folder", "warn", f"{free >> 20} MiB are free in {state_dir}", "free some space")
    elif mode & 0o002:
        yield Finding("state folder", "warn", f"anyone may write to {state_dir}", f"`chmod o= {state_dir}`")
    else:
        yield Finding("state folder", "ok", f"{free >> 20} MiB are free")
