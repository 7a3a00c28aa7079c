"""`verify`: the service's table if there is one, the verification, and its report."""

import argparse
import asyncio
import contextlib
import json
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from ipaddress import ip_address, ip_network
from pathlib import Path

from otbr_srpl.cli.exits import Exit
from otbr_srpl.cli.table import table
from otbr_srpl.reports.hosts import ListedHost
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import ConfigError, NotRunningError, ServiceError
from otbr_srpl.system.lan import Lan
from otbr_srpl.system.netlink import Interface, read_interfaces
from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted, printable
from otbr_srpl.verify.model import Address, Registered, Service, is_unicast
from otbr_srpl.verify.report import BorderRouterReport, DeviceReport, Report
from otbr_srpl.verify.run import Task, VerifyError, verify

_QUIET_PROGRESS = 5.0  # Seconds between lines of progress that go to no terminal.
_MAX_OTHERS = 5


def verify_command(arguments: argparse.Namespace) -> Exit:
    hosts, zone, notes = None, None, []
    mesh_interface = None
    wanted, names = arguments.host, arguments.interface
    try:
        status = ask(arguments.state_dir, "status")
        listed = ask(arguments.state_dir, "list", {"all": True})
        hosts = [_registered(host, status["thread"]["mesh_local_prefix"]) for host in listed]
        zone = status["zone"]
        if status["thread"]["link"] == "otbr":
            mesh_interface = status["thread"]["device"]
        wanted = wanted and _name_in_table(arguments.state_dir, wanted)
        names = names or [interface["name"] for interface in status["lan"]["interfaces"]]
    except NotRunningError:
        notes.append(Problem("no service runs here, so there is no table to compare with"))
    except ServiceError as error:
        problem = Problem.of(error)
        notes.append(Problem(f"there is no table to compare with: {problem.cause}", problem.remedy))

    task = Task(
        interfaces=_interfaces(names or ()),
        table=hosts,
        host=wanted,
        zone=zone,
        types=arguments.type or (),
        echo=not arguments.no_echo,
        timeout=arguments.timeout,
        mesh_interface=mesh_interface or _agents_interface(),
    )
    progress = _Progress()
    try:
        report = asyncio.run(verify(task, progress.show))
    except VerifyError as error:
        raise ServiceError(Problem.of(error)) from None
    finally:
        progress.end()
    report["notes"][:0] = notes
    print(json.dumps(report, indent=2) if arguments.json else "\n".join(map(printable, lines(report))))
    return Exit.OK if report["ok"] else Exit.FAILED


def _name_in_table(state_dir: Path, text: str) -> str:
    """The service also knows a device by what it had before. Text that it cannot place stays as it is."""
    with contextlib.suppress(ServiceError):
        story = ask(state_dir, "show", {"host": text})
        if story["state"] != "refused":
            return str(story["name"])
    return text


def _registered(host: ListedHost, mesh_local_prefix: str | None) -> Registered:
    """A service that has not been restarted since an upgrade may give fewer keys."""
    name, alias, advertising = host["name"], host.get("alias"), host["advertising"]
    if host["state"] != "active":
        is_missed = host.get("presence") == "gone" and host.get("fate") == "expired"
        return Registered(name, alias=alias, active=False, missed=is_missed)

    def belongs_on_lan(address: Address) -> bool:
        if address.is_link_local or not is_unicast(address):
            return False
        if mesh_local_prefix:
            return address not in ip_network(mesh_local_prefix)
        # With no radio, only the advertising knows the prefix, from the partners.
        return not advertising["addresses"] or str(address) in advertising["addresses"]

    addresses = [ip_address(address) for address in host["addresses"]]
    return Registered(
        name=name,
        addresses=tuple(filter(belongs_on_lan, addresses)),
        services=tuple(
            Service(each["name"], each["type"], each["port"], tuple(each["txt"]), tuple(each["subtypes"]))
            for each in host["services"]
        ),
        withheld=tuple(address for address in addresses if not belongs_on_lan(address)),
        alias=alias,
        problem=Problem.of(advertising["problem"]) if advertising["problem"] else None,
    )


def _interfaces(names: Sequence[str]) -> Sequence[Interface]:
    lan = Lan(names)
    existing = [interface.name for interface in lan.all_interfaces]
    for name in names:
        if name not in existing:
            raise ConfigError(Problem(f"there is no interface {name!r}", f"there are {', '.join(existing)}"))
    if not lan.interfaces:
        cause = f"{', '.join(names)} is down" if names else "no interface that looks like a LAN is up"
        raise ServiceError(Problem(cause, "check the cable or Wi-Fi, and see --interface"))
    return lan.interfaces


def _agents_interface() -> str | None:
    """Without the service's word, an agent is known by its tunnel's usual name."""
    tunnels = (each.name for each in read_interfaces() if each.kind == "tun")
    return next((name for name in tunnels if name.startswith("wpan")), None)


class _Progress:
    """On standard error: one line that is rewritten on a terminal, and else a line now and then."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._last = -_QUIET_PROGRESS

    def show(self, line: str) -> None:
        text = printable(line)
        if self._is_terminal:
            print(
                f"\r\x1b[K{text[: shutil.get_terminal_size().columns - 1]}",
                end="",
                file=sys.stderr,
                flush=True,
            )
        elif time.monotonic() - self._last >= _QUIET_PROGRESS:
            self._last = time.monotonic()
            print(text, file=sys.stderr)

    def end(self) -> None:
        if self._is_terminal:
            self.show("")


def lines(report: Report) -> Iterator[str]:
    yield from _border_routers(report["border_routers"])
    devices = report["devices"]
    if devices:
        yield ""
        yield from table([("DEVICE", "FOUND", "CURRENT", "REACHABLE", "ADDRESS"), *map(_row, devices)])
    troubled = [device for device in devices if device["problem"]]
    if troubled:
        yield ""
    for device in troubled:
        problem = Problem.of(device["problem"] or "")
        where = f"breaks at {device['breaks_at']}: " if device["breaks_at"] else ""
        yield f"{device['alias'] or device['name']}: {where}{problem.cause}"
        if problem.remedy:
            yield f"  To do: {problem.remedy}"
    yield ""
    yield _summary(devices, report.get("on_border_router", False))
    if others := report["others"]:
        more = f" and {len(others) - _MAX_OTHERS} more" if len(others) > _MAX_OTHERS else ""
        yield f"On the LAN but not in the table, so not checked: {', '.join(others[:_MAX_OTHERS])}{more}."
    yield from (f"Note: {note}." for note in report["notes"])


def _border_routers(routers: list[BorderRouterReport]) -> list[str]:
    if not routers:
        return ["No border router announces itself on this LAN."]
    rows = [("BORDER ROUTER", "ADDRESS", "NETWORK", "PREFIX")]
    for router in routers:
        address = min(router["addresses"], key=len, default="-")  # The one that people are likely to know.
        rows.append((router["name"], address, router["network_name"] or "-", router["prefix"] or "-"))
    return table(rows)


def _row(device: DeviceReport) -> tuple[str, ...]:
    words = {True: "yes", False: "NO", None: "-"}
    name = f"{device['alias']} ({device['name']})" if device["alias"] else device["name"]
    reachable, address = words[device["reachable"]], next(iter(device["addresses"]), "-")
    if echo := device["echo"]:
        address = echo["address"]
        if echo["milliseconds"] is not None:
            reachable += f", {echo['milliseconds']:.0f} ms"
        elif device["reachable"] is None and echo["outcome"] == "silence":
            reachable = "asleep?"
    return name, words[device["found"]], words[device["current"]], reachable, address


def _summary(devices: list[DeviceReport], on_border_router: bool) -> str:
    if not devices:
        return "No device was found."
    counts = [f"{sum(device['found'] for device in devices)} found"]
    if any(device["current"] is not None for device in devices):
        counts.append(f"{sum(bool(device['current']) for device in devices)} current")
    if any(device["reachable"] is not None for device in devices):
        whence = " from this router itself; not tried as a controller would" if on_border_router else ""
        counts.append(f"{sum(bool(device['reachable']) for device in devices)} reachable{whence}")
    return f"{counted(len(devices), 'device')}: {', '.join(counts)}."
