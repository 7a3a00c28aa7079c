"""Keeping the key with which partners prove that they are of this mesh.

A dongle's dataset is at hand, and otbr-agent's is read over D-Bus. Its command line is the last resort, since
the agent logs every answer there: it is asked only when a partner waits for the proof, and then only once.
"""

import asyncio
import contextlib
import hashlib
import logging
from collections.abc import Callable

from otbr_srpl.replication._guard import Guard
from otbr_srpl.replication._handshake import mesh_key
from otbr_srpl.replication.naming import Memory
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.link import Link, LinkError, LinkState

_STORE_KEY = "mesh_key"
_KEY_SIZE = 32
_INTERVAL = 5.0  # A dongle does not tell of a new network key.

_log = logging.getLogger(__name__)


class MeshKey:
    """`changed` is called after the guard has been given another key."""

    def __init__(self, guard: Guard, memory: Memory, changed: Callable[[], None]) -> None:
        self._guard = guard
        self._memory = memory
        self._changed = changed
        self._link: Link | None = None
        self._state = LinkState()
        self._wake = asyncio.Event()
        self._is_read = False  # From the agent, since it attached with its present dataset.
        self._has_tried_bus = False  # Likewise.
        stored = memory.get(_STORE_KEY) or b""
        self._edition = stored[_KEY_SIZE:]  # Of the dataset that the key is from.
        guard.set_mesh_key(stored[:_KEY_SIZE] if self._edition else None)

    def follow(self, link: Link | None, state: LinkState) -> None:
        if (link, state.attached, _edition(state)) != (
            self._link,
            self._state.attached,
            _edition(self._state),
        ):
            self._is_read = self._has_tried_bus = False
            self._wake.set()
        self._link, self._state = link, state
        if state.attached and _edition(state) != self._edition:
            self.forget()

    def forget(self) -> None:
        self._keep(None, b"")

    def partners_changed(self) -> None:
        if self._has_tried_bus and not self._is_read and self._guard.wants_mesh_key:
            self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self._read()
            except (LinkError, ValueError) as error:
                _log.debug("cannot read the network key now: %s", type(error).__name__)
                await asyncio.sleep(_INTERVAL)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_INTERVAL):
                    await self._wake.wait()

    async def _read(self) -> None:
        link, edition = self._link, _edition(self._state)
        if link is None or not self._state.attached or self._is_read:
            return
        wire = await (self._ask_agent(link) if link.kind == "otbr" else link.active_dataset())
        dataset = Dataset.from_wire(wire or b"")
        is_current = self._state.attached and edition == _edition(self._state)
        if is_current and dataset.network_key and dataset.extended_pan_id == self._state.extended_pan_id:
            self._keep(mesh_key(dataset.network_key), edition)

    async def _ask_agent(self, link: Link) -> bytes | None:
        from otbr_srpl.thread.otbr.readers import dataset_over_bus  # Its libraries are not needed otherwise.

        if self._has_tried_bus and not self._guard.wants_mesh_key:
            return None
        self._has_tried_bus = True
        wire = await dataset_over_bus(link.device or "")
        if wire is None and self._guard.wants_mesh_key:
            _log.info("asking otbr-agent's command line for the network key, to prove it to a partner")
            wire = await link.active_dataset() or b""
        self._is_read = wire is not None and self._has_tried_bus  # Unless the dataset has changed meanwhile.
        return wire

    def _keep(self, key: bytes | None, edition: bytes) -> None:
        self._edition = edition
        self._memory.set(_STORE_KEY, key and key + edition)
        if key != self._guard.trust.mesh_key:
            self._guard.set_mesh_key(key)
            self._changed()


def _edition(state: LinkState) -> bytes:
    """What a link shows of its dataset without the secrets. A pending dataset changes the timestamp."""
    fields = state.network_name, state.extended_pan_id, state.active_timestamp
    return hashlib.sha256(repr(fields).encode()).digest()[:8]
