"""Which device `name` and `forget` may change. Where there is doubt, they change none."""

from typing import NamedTuple

from otbr_srpl.history.aliases import MAX_ALIAS
from otbr_srpl.reports.devices import DeviceReports
from otbr_srpl.reports.directory import Device
from otbr_srpl.reports.lookup import NotFoundError


class Naming(NamedTuple):
    device: Device
    alias: str | None  # None only asks, and "" takes the alias away.


async def to_name(devices: DeviceReports, host: str, alias: str | None) -> Naming:
    """Without quotes, `name Kitchen lamp Hall lamp` arrives as "Kitchen" and "lamp Hall lamp".

    Raises `NotFoundError`.
    """
    short = await devices.look_up(host)
    words = (alias or "").split()
    for count in range(min(len(words), MAX_ALIAS // 2), 0, -1):
        text = " ".join([host, *words[:count]])
        if len(text) > MAX_ALIAS:
            continue
        longer = await devices.look_up(text)
        if not longer.is_a_name:
            continue
        if short.exact and len(short.devices) == 1:
            remedy = f"write {short.the_one().name}.local for the first, or the second in quotes"
            raise NotFoundError(f"both {host!r} and {text!r} name a device; {remedy}")
        return Naming(longer.the_one(), " ".join(words[count:]) or None)
    return Naming(short.the_one(), alias)


async def check_free(devices: DeviceReports, alias: str, device: Device) -> None:
    """Raises `ValueError`. An alias may pass from a device that is gone to the one that replaces it."""
    lookup = await devices.look_up(alias)
    for other in lookup.devices if lookup.exact else ():
        is_another = other.name not in (device.name, device.successor)
        if is_another and other.presence in ("present", "overdue"):
            raise ValueError(f"{alias!r} already means {other.name}; choose another alias")


async def to_forget(devices: DeviceReports, text: str) -> Device:
    """Raises `NotFoundError`."""
    lookup = await devices.look_up(text)
    device = lookup.the_one()
    if not device.in_view:
        raise NotFoundError(f"{devices.absence(device)}; there is nothing to forget")
    if device.served_by:
        raise NotFoundError(
            f"{device.label} is registered at {device.served_by}; its copy here goes when that drops it"
        )
    if not lookup.exact:
        remedy = f"if you mean {device.label}, give its host name in full"
        raise NotFoundError(f"{text!r} may mean more than one thing, and forget never guesses; {remedy}")
    return device
