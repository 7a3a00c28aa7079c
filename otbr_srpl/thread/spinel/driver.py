"""What the Spinel link asks of the code that knows one kind of firmware.

A driver lives for one job on one freshly reset dongle: either `run` or `commission`. The link cancels the
job and makes a new driver whenever the dongle resets or returns, and when the credentials change.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from otbr_srpl.thread.link import Datagram, FoundNetwork, LinkListener, Progress, ServiceEntry

if TYPE_CHECKING:
    from otbr_srpl.thread._diagnostics import Diagnostics
    from otbr_srpl.thread.dataset import Dataset
    from otbr_srpl.thread.settings import ThreadSettings
    from otbr_srpl.thread.spinel.connection import Connection


@dataclass(frozen=True, slots=True)
class Dongle:
    firmware: str
    eui64: bytes
    capabilities: frozenset[int]


@dataclass(frozen=True, slots=True)
class Session:
    connection: Connection
    dongle: Dongle
    settings: ThreadSettings
    state_dir: Path
    # The link adds `eui64` and `firmware` to each state, and the network's names while the state has none.
    listener: LinkListener
    # For a newer active dataset that came from the mesh. The link writes it to disk; the job goes on.
    remember: Callable[[Dataset], None]


class Driver(ABC):
    diagnostics: Diagnostics | None = None

    def __init__(self, session: Session) -> None:
        self.session = session

    async def reset(self) -> None:
        """Take the dongle off the air, whatever it was doing. The link calls this before and after jobs."""
        await self.session.connection.reset()

    async def forget(self) -> None:  # noqa: B027 (a bare radio stores nothing)
        """Erase what the dongle has stored of a network. After `leave`, this comes before each `run`."""

    @abstractmethod
    async def run(self, dataset: Dataset | None) -> None:
        """Attach and stay attached until cancelled. With no dataset, only be ready to scan."""

    @abstractmethod
    async def commission(self, pskd: str, timeout: float, progress: Progress) -> Dataset:
        """Obtain a network's credentials from its commissioner, or raise `LinkError`."""

    @abstractmethod
    def publish(self, entries: tuple[ServiceEntry, ...]) -> None:
        """As `Link.publish`. It is also called before `run`."""

    @abstractmethod
    async def withdraw(self) -> None:
        """As `Link.withdraw`, while `run` runs."""

    @abstractmethod
    def send(self, datagram: Datagram) -> None:
        """As `Link.send`."""

    @abstractmethod
    async def scan(self) -> list[FoundNetwork]:
        """As `Link.scan`, while `run` runs, and never twice at once."""
