"""Running out of descriptors or kernel memory. It passes, and must end nothing."""

import asyncio
import errno
import importlib
import logging
import socket
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_RETRY = 0.5
# What Python and dnspython would load in the middle of serving a request.
_LATE_MODULES = (
    "concurrent.futures.thread",
    "encodings.ascii",
    "encodings.idna",
    "dns.name",
    "dns.rdatatype",
)

_indexes: dict[str, int] = {}  # The last answers.

_log = logging.getLogger(__name__)


def is_shortage(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_shortage, error.exceptions))
    return isinstance(error, OSError) and error.errno in _SHORTAGES


def load_late_modules() -> None:
    """An import needs a descriptor too."""
    for name in _LATE_MODULES:
        importlib.import_module(name)


async def patiently(attempt: Callable[[], _T], what: str) -> _T:
    """Repeat `attempt` for as long as a shortage is why it fails. `what` follows "cannot"."""
    warned = False
    while True:
        try:
            return attempt()
        except OSError as error:
            if not is_shortage(error):
                raise
            if not warned:
                _log.warning("cannot %s for now: %s; trying again", what, error.strerror)
            warned = True
        await asyncio.sleep(_RETRY)


def if_nametoindex(name: str) -> int:
    """As `socket`'s, which needs a descriptor, and without one says that there is no such interface."""
    try:
        _indexes[name] = socket.if_nametoindex(name)
    except OSError:
        if name not in _indexes or not _is_short():
            _indexes.pop(name, None)
            raise
    return _indexes[name]


def if_indextoname(index: int) -> str:
    """Likewise, for an interface that `if_nametoindex` has found."""
    try:
        return socket.if_indextoname(index)
    except OSError:
        names = [name for name, known in _indexes.items() if known == index]
        if not names or not _is_short():
            raise
        return names[-1]


def _is_short() -> bool:
    try:
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).close()
    except OSError as error:
        return is_shortage(error)
    return False
