"""What may go to another machine: all of the state folder and the store, but for what these rules name."""

from fnmatch import fnmatchcase

from otbr_srpl.service.control_client import SOCKET_NAME
from otbr_srpl.srp.store import STORE_FILE
from otbr_srpl.system.certificate import CERTIFICATE_FILE

KEPT_STATE = "before-restore-"  # With a number, the folder that holds what a restore replaced.

# They describe the agent of this machine, which is still owed what they record.
_BORROWED = "otbr-agent*.json"
_FILES_LEFT_OUT = (
    _BORROWED,
    f"{KEPT_STATE}*",
    f"{STORE_FILE}*",  # Its rows are taken one by one.
    SOCKET_NAME,
    CERTIFICATE_FILE,
    "dongle.json",
    "local-*",
    "*.new",
    "*.damaged*",
    ".*",
    "lost+found",
)
# With `instance` the restored router would be a twin. `dataset` may have moved on since, and by repeating the
# sequence number of the original's last run it would keep devices from registering again.
_SETTINGS_LEFT_OUT = ("instance", "dataset", "own_mdns_records", "local/*")


def is_portable_file(path: str) -> bool:
    """`path` is relative to the state folder."""
    return not any(fnmatchcase(part, pattern) for part in path.split("/") for pattern in _FILES_LEFT_OUT)


def is_portable_setting(key: str) -> bool:
    return not any(fnmatchcase(key, pattern) for pattern in _SETTINGS_LEFT_OUT)


def outlasts_a_restore(name: str) -> bool:
    """Whether an entry of the state folder stays in its place."""
    return any(fnmatchcase(name, pattern) for pattern in (_BORROWED, f"{KEPT_STATE}*", "lost+found"))
