"""The host's clock and disk."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from otbr_srpl.doctor.finding import Finding, Status, from_problem
from otbr_srpl.reports.status import FolderStatus
from otbr_srpl.srp.store import describe_losses

_LITTLE_SPACE = 20 << 20


def check_clock(status: Status) -> Iterator[Finding]:
    if status["clock"]["synchronised"]:
        yield Finding("clock", "ok", "the system clock is synchronised")
    else:
        detail = "the system clock is not synchronised, so time spent switched off cannot be measured"
        yield Finding("clock", "warn", detail, "run `sudo timedatectl set-ntp true`")


def check_store(store: FolderStatus) -> Iterator[Finding]:
    if store["problem"]:
        yield from_problem("store", "warn" if store["healthy"] else "fail", store["problem"])
    elif store["set_aside"]:
        lost = store.get("lost_hosts", [])
        losses = describe_losses(lost, store.get("lost_unnamed", False))
        detail = f"a damaged database was set aside as {store['set_aside']}, and all that was sound is kept"
        remedy = "check the SD card, and make a backup"
        if lost or store.get("lost_unnamed"):
            remedy += "; a lost host comes back from a partner, or when its device registers again"
        yield Finding("store", "warn", f"{detail}; {losses}", remedy)
    else:
        yield Finding("store", "ok", f"updates are stored in {store['folder']}")


def check_history(status: Status) -> Iterator[Finding]:
    if "history" in status and status["history"]["problem"]:
        yield from_problem("history", "warn", status["history"]["problem"])


def check_folder(state_dir: Path) -> Iterator[Finding]:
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
