"""The agent's state as a `LinkState`, from D-Bus or from its command line."""

from __future__ import annotations

import asyncio
import contextlib
import math
from dataclasses import replace
from ipaddress import IPv6Network

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import LinkError, LinkState
from otbr_srpl.thread.otbr.bus import AgentBus
from otbr_srpl.thread.otbr.cli import Cli, CommandError, Interrupted

ATTACHED = ("child", "router", "leader")
IDENTITY_AGE = 30.0  # The command line does not signal a new dataset.

_ROLES = ("disabled", "detached", *ATTACHED)
_ROUTER_ID_SHIFT = 10
# For agents from before `dataset active -ns`: its titles, and the commands that give the same.
_IDENTITY_COMMANDS = {
    "Network Name": "networkname",
    "Ext PAN ID": "extpanid",
    "Mesh Local Prefix": "prefix meshlocal",
    "Channel": "channel",
    "PAN ID": "panid",
}


class NcpMode(LinkError):
    def __init__(self) -> None:
        super().__init__(
            Problem(
                "otbr-agent is in NCP mode: Thread and SRP run in its dongle, where this service cannot take"
                " over",
                'flash the dongle with RCP firmware, or set [thread] link = "none"',
            )
        )


class BusReader:
    def __init__(self, bus: AgentBus) -> None:
        self.stale = True  # What the agent signals must be read again.
        self._bus = bus
        self._identity = LinkState()

    async def read(self) -> LinkState:
        bus, owner = self._bus, self._bus.owner
        try:
            role = await bus.get("DeviceRole", str) or "disabled"
            if self.stale or bus.owner != owner or role != self._identity.role:
                self.stale = False
                self._identity = replace(await self._read_identity(), role=role)
            if role not in ATTACHED:
                return self._identity
            leader = await bus.get("LeaderData", list)  # Its last field is the leader's router ID.
            return replace(
                self._identity,
                attached=True,
                rloc16=await bus.get("Rloc16", int),
                partition_id=await bus.get("PartitionID", int),
                leader_rloc16=leader[-1] << _ROUTER_ID_SHIFT if leader else None,
                network_data=await bus.get("NetworkData", bytes) or b"",
            )
        except LinkError:
            self.stale = True
            raise

    async def _read_identity(self) -> LinkState:
        eui64 = await self._bus.get("Eui64", int)
        firmware = await self._bus.get("OtRcpVersion", str)
        if eui64 is None and firmware is None:  # In that mode it has no property but its role.
            raise NcpMode
        # Only the dataset has the mesh-local prefix, and it has no made-up name before the agent has joined.
        dataset = parse_dataset(await self._bus.get("ActiveDatasetTlvs", bytes) or b"")
        packed = None if eui64 is None else (eui64 % 2**64).to_bytes(8)
        address = await self._bus.get("ExtendedAddress", int)
        return replace(
            on_network(LinkState(eui64=packed, firmware=firmware), dataset),
            active_timestamp=None if dataset.active_timestamp is None else dataset.active_timestamp >> 16,
            extended_address=None if address is None else (address % 2**64).to_bytes(8),
        )


async def dataset_over_bus(interface: str) -> bytes | None:
    """The agent's active dataset, which it does not log this way. None if D-Bus does not give it."""
    bus = AgentBus(interface, changed=lambda: None)
    try:
        return await bus.get("ActiveDatasetTlvs", bytes)
    except LinkError:
        return None
    finally:
        bus.close()


class CliReader:
    """It never asks for the network key: at its image's default log level the agent logs every answer."""

    def __init__(self) -> None:
        self.stale = True
        self._identity = LinkState()
        self._identity_time = -math.inf

    async def read(self, cli: Cli) -> LinkState:
        try:
            return await self._read(cli)
        except (ValueError, KeyError):
            problem = Problem("otbr-agent answers with another command's output", "let `ot-ctl` finish")
            raise Interrupted(problem) from None

    async def _read(self, cli: Cli) -> LinkState:
        now = asyncio.get_running_loop().time()
        role = await cli.value("state")
        if role not in _ROLES:
            raise ValueError(role)
        settled = role in ATTACHED and role == self._identity.role
        if self.stale or not settled or now > self._identity_time + IDENTITY_AGE:
            self._identity = replace(await _identity(cli), role=role)
            self.stale, self._identity_time = False, now
        if role not in ATTACHED:
            return self._identity
        try:
            leader = _fields(await cli("leaderdata"))
        except CommandError as error:
            if error.name != "Detached":
                raise
            return replace(self._identity, role="detached")
        return replace(
            self._identity,
            attached=True,
            rloc16=int(await cli.value("rloc16"), 16),
            partition_id=int(leader["Partition ID"]),
            leader_rloc16=int(leader["Leader Router ID"]) << _ROUTER_ID_SHIFT,
            network_data=bytes.fromhex(await cli.value("netdata show -x")),
        )


def parse_dataset(wire: bytes) -> Dataset:
    try:
        return Dataset.from_wire(wire)
    except DatasetError as error:
        cause = f"in otbr-agent, {Problem.of(error).cause}"
        raise LinkError(Problem(cause, "run `otbr-srpl join` again")) from None


def on_network(state: LinkState, dataset: Dataset) -> LinkState:
    """The agent of `state`, with that dataset and not attached."""
    return LinkState(
        network_name=dataset.network_name,
        extended_pan_id=dataset.extended_pan_id,
        mesh_local_prefix=dataset.mesh_local_prefix,
        channel=dataset.channel,
        pan_id=dataset.pan_id,
        eui64=state.eui64,
        firmware=state.firmware,
        holds_dns_port=True,
    )


async def _identity(cli: Cli) -> LinkState:
    try:
        firmware = await cli.value("rcp version")
    except CommandError as error:
        if error.name == "NotImplemented":  # The command line is the dongle's own.
            raise NcpMode from None
        raise
    eui64 = bytes.fromhex(await cli.value("eui64"))
    fields = await _public_dataset(cli)
    name, extended_pan_id, prefix, channel, pan_id = map(fields.get, _IDENTITY_COMMANDS)
    timestamp = fields.get("Active Timestamp")  # Its seconds.
    address = None
    with contextlib.suppress(CommandError):
        address = bytes.fromhex(await cli.value("extaddr"))
    return LinkState(
        network_name=None if name is None else name.encode(),
        extended_pan_id=bytes.fromhex(extended_pan_id) if extended_pan_id else None,
        mesh_local_prefix=IPv6Network(prefix) if prefix else None,
        channel=int(channel) if channel else None,
        pan_id=int(pan_id, 16) if pan_id else None,
        eui64=eui64,
        firmware=firmware,
        holds_dns_port=True,
        active_timestamp=int(timestamp) if timestamp else None,
        extended_address=address,
    )


async def _public_dataset(cli: Cli) -> dict[str, str]:
    try:
        return _fields(await cli("dataset active -ns"))
    except CommandError as error:
        if error.name == "NotFound":
            return {}
    fields = {}
    for title, command in _IDENTITY_COMMANDS.items():
        with contextlib.suppress(CommandError):
            fields[title] = await cli.value(command)
    return fields


def _fields(lines: list[str]) -> dict[str, str]:
    return {title: value for title, _, value in (line.partition(": ") for line in lines)}
