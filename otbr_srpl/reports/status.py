"""The whole of `status`. Each part has its type in its own package."""

from typing import TypedDict

from otbr_srpl.failover.report import FailoverStatus
from otbr_srpl.history.history import HistoryStatus
from otbr_srpl.mdns.status import MdnsStatus
from otbr_srpl.replication.report import ReplicationStatus
from otbr_srpl.reports._mesh import MeshStatus
from otbr_srpl.reports.ports import PortInUse
from otbr_srpl.srp.store import StoreStatus
from otbr_srpl.system.lan import LanStatus
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.report import ThreadStatus


class Ports(TypedDict):
    listen: list[str]
    tls: list[str]
    problem: Problem | None


class SrpStatus(Ports):
    accepted: int
    refused: dict[str, int]  # By RCODE.
    dropped: int
    queries: int


class FolderStatus(StoreStatus):
    folder: str


class ClockStatus(TypedDict):
    synchronised: bool


class Status(TypedDict):
    version: str
    uptime: int
    zone: str
    hosts: int
    services: int
    held_hosts: int
    missing_hosts: int  # Off the mesh, overdue, or gone without a word.
    srp: SrpStatus
    thread: ThreadStatus
    replication: ReplicationStatus
    failover: FailoverStatus
    mdns: MdnsStatus
    lan: LanStatus
    store: FolderStatus
    history: HistoryStatus
    clock: ClockStatus
    ports: list[PortInUse]
    mesh: MeshStatus
