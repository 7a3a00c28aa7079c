"""What `verify --json` prints."""

from typing import Literal, NotRequired, TypedDict

from otbr_srpl.system.problem import Problem

# The chain from a device's registration to its echo reply, in order.
Link = Literal["registration", "advertising", "browse", "resolve", "address", "current", "route", "echo"]


class ServiceReport(TypedDict):
    name: str
    port: int | None
    txt: list[str]


class EchoReport(TypedDict):
    address: str
    outcome: str
    milliseconds: float | None


class DeviceReport(TypedDict):
    name: str
    alias: str | None
    found: bool
    current: bool | None  # None without a table to compare with.
    reachable: bool | None  # None if it was not asked, or may be asleep.
    breaks_at: Link | None
    problem: Problem | None  # With no break, why `reachable` is not known.
    addresses: list[str]
    services: list[ServiceReport]
    answered_by: list[str]
    echo: EchoReport | None
    heard_over: NotRequired[list[str]]  # IPv4, IPv6


class BorderRouterReport(TypedDict):
    name: str
    host: str
    addresses: list[str]
    network_name: str | None
    extended_pan_id: str | None
    prefix: str | None
    vendor: str | None
    model: str | None
    thread_version: str | None


class SettingsReport(TypedDict):
    """Of one LAN interface. A number is the sysctl of that name, or None if the kernel has none."""

    interface: str
    ipv6: bool
    accept_ra: int | None
    accept_ra_rt_info_max_plen: int | None
    accept_ra_rtr_pref: int | None
    forwarding: int | None
    managed_by: str | None  # The program that reads router advertisements in the kernel's place.


class Report(TypedDict):
    ok: bool
    compared: bool  # Whether there was a table.
    interfaces: list[str]
    devices: list[DeviceReport]
    others: list[str]  # Hosts on the LAN that are not in the table.
    border_routers: list[BorderRouterReport]
    notes: list[Problem]
    settings: NotRequired[list[SettingsReport]]
    on_border_router: NotRequired[bool]  # Then no echo request was forwarded, as a controller's must be.
