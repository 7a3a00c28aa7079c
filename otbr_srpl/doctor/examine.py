"""The chain from a device to a controller, checked link by link, with the remedy for each failure."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from otbr_srpl.doctor._mesh import check_mesh, with_missed_change
from otbr_srpl.doctor.advertising import check_advertising
from otbr_srpl.doctor.devices import check_devices
from otbr_srpl.doctor.failover import check_failover
from otbr_srpl.doctor.finding import Finding, Status
from otbr_srpl.doctor.host import check_clock, check_folder, check_history, check_store
from otbr_srpl.doctor.lan import check_lan
from otbr_srpl.doctor.partners import check_partners
from otbr_srpl.doctor.ports import check_ports
from otbr_srpl.doctor.thread import check_thread
from otbr_srpl.reports.results import Verdict


def examine(
    status: Status, state_dir: Path, troubled: Sequence[str] = (), missing: Sequence[str] = ()
) -> Verdict:
    """`troubled` names the hosts that are registered but not fully on the LAN, `missing` the silent ones."""
    checks: tuple[Callable[[Status], Iterator[Finding]], ...] = (
        check_thread,
        check_ports,
        check_lan,
        check_advertising,
        check_partners,
        check_failover,
        check_clock,
        check_history,
        check_mesh,
    )
    findings = [finding for check in checks for finding in check(status)]
    findings += check_devices(troubled, missing)
    findings += check_store(status["store"])
    findings += check_folder(state_dir)
    return verdict(with_missed_change(findings, status))


def verdict(findings: list[Finding]) -> Verdict:
    ok = not any(finding.level == "fail" for finding in findings)
    return {"ok": ok, "findings": [finding.view() for finding in findings]}
