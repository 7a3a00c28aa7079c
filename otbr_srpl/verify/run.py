"""One verification: survey the LAN, pick the devices, send each an echo request, and judge."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from otbr_srpl.system import matching
from otbr_srpl.system.netlink import Interface
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted
from otbr_srpl.verify import border_routers
from otbr_srpl.verify._settings import forwards, read_settings
from otbr_srpl.verify.echo import Echo, Pinger
from otbr_srpl.verify.model import Address, Registered, Seen, key_of
from otbr_srpl.verify.patience import Patience, patience_with
from otbr_srpl.verify.report import DeviceReport, Report
from otbr_srpl.verify.routes import read_routes
from otbr_srpl.verify.sockets import Multicast
from otbr_srpl.verify.survey import Survey
from otbr_srpl.verify.verdict import Subject, Surroundings, judge

# Matter's, and HomeKit's over Thread.
DEVICE_TYPES = ("_matter._tcp", "_matterc._udp", "_hap._udp")

# How long each round of queries is listened to. A record is multicast once a second at most (RFC 6762 6).
_ROUNDS = (1.2, 2.4, 2.4, 4.8, 4.8)
_LEAST_ROUNDS = 2
_ROUNDS_FOR_THE_MISSING = 3
_MAX_NAMED = 10

_ONE_SHOT = Problem(
    "another program keeps UDP port 5353 to itself, so answers are cut short and devices may be missed",
    "set disallow-other-stacks=no in avahi-daemon.conf, or run this on another machine",
)
_NOT_PERMITTED = Problem(
    "this user may not send echo requests",
    "use sudo, or allow it with `sudo sysctl net.ipv4.ping_group_range='0 2147483647'`",
)
_SILENT_LAN = Problem(
    "no mDNS answer was heard at all", "allow UDP port 5353 in this machine's firewall, and see --interface"
)
_NOT_FORWARDED = Problem(
    "this is a border router, which reaches the devices without forwarding, so this proves nothing of"
    " whether it forwards a controller's packets",
    "see the forwarding check of `otbr-srpl doctor`, and run `otbr-srpl verify` where the controller runs",
)
_FORWARDING_OFF = Problem(
    "IPv6 forwarding is off on this border router, so no other machine reaches a device through it",
    "set `sysctl net.ipv6.conf.all.forwarding=1`",
)

Progress = Callable[[str], None]


class VerifyError(Exception):
    """There is nothing to report. The message says why."""


@dataclass(frozen=True, slots=True)
class Task:
    interfaces: Sequence[Interface]
    table: Sequence[Registered] | None = None  # None without the service.
    host: str | None = None  # As the user typed it.
    zone: str | None = None
    types: Sequence[str] = ()  # More to browse.
    echo: bool = True
    timeout: float | None = None
    mesh_interface: str | None = None  # otbr-agent's, if this machine is a border router.


async def verify(task: Task, progress: Progress = lambda line: None) -> Report:
    """Raises `VerifyError`."""
    expected = _expected(task)
    is_one_known_host = task.host is not None and bool(expected)
    types = [border_routers.TYPE, *task.types, *(() if is_one_known_host else DEVICE_TYPES)]
    survey = Survey(types, expected)
    notes = await _look(survey, task.interfaces, progress)

    hosts = survey.hosts()
    routers = border_routers.border_routers(hosts.values())
    own = {prefix.packed for interface in task.interfaces for prefix in interface.addresses}
    over_ipv6 = [host for host in hosts.values() if any(each.version == 6 for each in host.responders)]
    lan = Surroundings(
        instances=survey.instances(),
        routers=routers,
        routes=read_routes(),
        settings=[read_settings(interface) for interface in task.interfaces],
        hears_ipv6=any(each.version == 6 and each.packed not in own for each in survey.responders),
        dual_stack=frozenset(each for host in over_ipv6 for each in host.responders),
    )
    subjects, others = _subjects(task, expected, hosts, lan)
    devices = await _examine(subjects, lan, task, progress)
    if any(device["echo"] and device["echo"]["outcome"] == "not permitted" for device in devices):
        notes.append(_NOT_PERMITTED)
    names = [interface.name for interface in task.interfaces]
    is_dead_end = False
    if task.mesh_interface:
        is_dead_end = not forwards([task.mesh_interface, *names])
        notes += [_FORWARDING_OFF] * is_dead_end + [_NOT_FORWARDED]
    has_judged = bool(devices) or task.table is not None
    return {
        "ok": has_judged and not is_dead_end and not any(device["breaks_at"] for device in devices),
        "compared": task.table is not None,
        "interfaces": names,
        "devices": devices,
        "others": sorted(each.name for each in others),
        "border_routers": [router.report() for router in routers],
        "notes": notes,
        "settings": list(lan.settings),
        "on_border_router": task.mesh_interface is not None,
    }


def _expected(task: Task) -> list[Registered]:
    if task.host is None:
        return list(task.table or ())
    table = {
        matching.Candidate(
            host.name, tuple(map(str, host.addresses)), tuple(each.name for each in host.services), host.alias
        ): host
        for host in task.table or ()
    }
    return [table[found] for found in _the_one(task, list(table))]


def _the_one(task: Task, candidates: list[matching.Candidate]) -> list[matching.Candidate]:
    """The candidate that the user means, if there is one."""
    assert task.host is not None
    try:
        found = matching.find(task.host, candidates, task.zone).found
    except ValueError as error:
        raise VerifyError(str(error)) from None
    if len(found) > 1:
        names = ", ".join(sorted(candidate.name for candidate in found)[:_MAX_NAMED])
        raise VerifyError(Problem(f"{task.host!r} fits {len(found)} hosts", f"name one of them: {names}"))
    return found


async def _look(survey: Survey, interfaces: Sequence[Interface], progress: Progress) -> list[Problem]:
    def receive(packet: bytes, source: Address, interface: str) -> None:
        survey.receive(packet, source, interface, time.monotonic())

    names = ", ".join(interface.name for interface in interfaces)
    progress(f"Browsing on {names}")
    with Multicast(interfaces, receive) as multicast:
        known = 0
        for number, seconds in enumerate(_ROUNDS, 1):
            await multicast.send(survey.queries())
            if not multicast.working:
                reasons = ", ".join(f"{name}: {reason}" for name, reason in multicast.errors.items())
                raise VerifyError(Problem(f"cannot send mDNS ({reasons})", "see --interface"))
            await asyncio.sleep(seconds)
            before, known = known, len(survey.instances())
            progress(f"Browsing on {names}: {counted(known, 'instance')}")
            enough = _LEAST_ROUNDS if survey.is_complete() else _ROUNDS_FOR_THE_MISSING
            if number >= enough and known == before:
                break

    errors = multicast.errors.items()
    notes = [
        Problem(f"cannot send mDNS on {name}: {why}") for name, why in errors if name not in multicast.working
    ]
    if multicast.one_shot:
        notes.append(_ONE_SHOT)
    if not survey.responders:
        notes.append(_SILENT_LAN)
    return notes


def _subjects(
    task: Task, expected: list[Registered], hosts: dict[str, Seen], lan: Surroundings
) -> tuple[list[Subject], list[Seen]]:
    """The devices to judge, and the LAN's other ones."""
    subjects = []
    for host in expected:
        seen = hosts[key_of(host.name)]
        if host.active or host.missed or task.host is not None or seen.addresses or seen.instances:
            subjects.append(Subject(seen, host))
    others = _strangers(expected, hosts, lan)
    if task.host is None:
        return (subjects, others) if task.table is not None else (list(map(Subject, others)), [])
    if subjects:
        return subjects, []

    candidates = {
        matching.Candidate(
            host.name, tuple(map(str, host.addresses)), tuple(each.name for each in host.instances)
        ): host
        for host in others
    }
    if found := _the_one(task, list(candidates)):
        return [Subject(candidates[found[0]])], []
    where = "on the LAN" if task.table is None else "in the table or on the LAN"
    remedy = "see `otbr-srpl verify` for all that is found, and --type for other kinds of service"
    raise VerifyError(Problem(f"no device {where} matches {task.host!r}", remedy))


def _strangers(expected: list[Registered], hosts: dict[str, Seen], lan: Surroundings) -> list[Seen]:
    """The devices that only the LAN knows. An instance that names no host stands for one."""
    known = {
        key_of(name) for host in expected for name in (host.name, *(each.name for each in host.services))
    }
    found = [host for key, host in hosts.items() if key not in known]
    for key, instance in lan.instances.items():
        if not instance.targets and key not in known:
            found.append(Seen(instance.name, {}, (instance,)))
    return [host for host in found if any(each.type != border_routers.TYPE for each in host.instances)]


async def _examine(
    subjects: list[Subject], lan: Surroundings, task: Task, progress: Progress
) -> list[DeviceReport]:
    pinger = Pinger()
    waiting = {subject.seen.name for subject in subjects if task.echo and subject.addresses}
    total = len(waiting)

    def tell() -> None:
        last = f", waiting for {' and '.join(sorted(waiting))}" if 0 < len(waiting) < 3 else ""
        progress(f"Echo requests: {total - len(waiting)} of {total} done{last}")

    async def examine(subject: Subject) -> tuple[Subject, Echo | None, Patience]:
        patience = patience_with(subject.seen.instances, task.timeout)
        echo: Echo | None = None
        if task.echo and subject.addresses:
            echo = await pinger.reach(subject.addresses, patience)
            waiting.discard(subject.seen.name)
            tell()
        return subject, echo, patience

    if total:
        tell()
    results = await asyncio.gather(*map(examine, subjects))
    replied = frozenset(echo.address for _, echo, _ in results if echo and echo.outcome == "reply")
    lan = replace(lan, replied=replied)
    devices = [judge(subject, lan, echo, patience) for subject, echo, patience in results]
    return sorted(devices, key=lambda device: (not device["breaks_at"], device["name"].lower()))
