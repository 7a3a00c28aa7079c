"""What a backup becomes in its new home: the same devices and credentials, in a router that is a new one."""

import dataclasses
from pathlib import Path

from otbr_srpl.service._backup.archive import Backup
from otbr_srpl.service._backup.selection import is_portable_setting
from otbr_srpl.srp._contents import Contents
from otbr_srpl.srp.database import Batch
from otbr_srpl.srp.store import CHECKPOINT_KEY, last_moment
from otbr_srpl.system.files import write_private
from otbr_srpl.thread.rcp.identity import FILE_NAME, Identity, Record


def aged_store(backup: Backup, now: float) -> Batch:
    """The store as after a power cut that lasted from the backup until `now`.

    Every age is then in doubt, and never wins against a partner's. Unlike a power cut's, this time counts
    even if a clock was not synchronised: a lease that ends early costs a registration, while one that
    outlives a partner's memory of its removal would bring a device back.
    """
    settings = {key: value for key, value in backup.settings.items() if is_portable_setting(key)}
    last = last_moment(Contents(settings, backup.rows))
    settings.pop(CHECKPOINT_KEY, None)
    if last:
        then = last.wall or backup.made
        off = max(0.0, now - then)
        # If this clock is behind, the service counts the rest once it starts with one that is right.
        aged = last._replace(boot_mark=bytes(8), base=last.base + off, wall=then + off)
        settings[CHECKPOINT_KEY] = aged.to_wire()
    return Batch(backup.rows, (), settings, whole=True)


def renew_radio(folder: Path) -> None:
    """The original has used frame counters since the backup, so its address must never send again.

    What it knew of the mesh stays: the key's sequence number, and a pending dataset.
    """
    path = folder / FILE_NAME
    if record := Record.read(path):
        fresh = Identity()
        record = dataclasses.replace(
            record,
            eui64=b"",  # No dongle's, so the driver draws the addresses once more.
            extended_address=fresh.extended_address,
            interface_id=fresh.interface_id,
            counter=0,
        )
        write_private(path, record.to_wire())
    else:
        path.unlink(missing_ok=True)
