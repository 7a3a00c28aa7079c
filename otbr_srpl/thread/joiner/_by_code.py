"""Finding the border router that a one-time code belongs to, and saying why none gave its dataset.

An advertisement does not tell whose a code is, and a router ends its sharing after ten failed attempts. So
each router is tried once at most, and none is tried after the right one.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
from collections.abc import Sequence

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import duration, endpoint, parse_endpoint
from otbr_srpl.thread._sharers import EndedSharing, Sharer, Sharers
from otbr_srpl.thread.dataset import Dataset
from otbr_srpl.thread.joiner._retrieval import Retrieval, RetrievalError, Setback
from otbr_srpl.thread.link import LinkError, Progress

SEARCH_TIME = 5.0  # A router that has just begun to share probes for its name first.
MAX_SHARERS = 8
MAX_ADDRESSES = 3

_POLL = 0.1
_MAX_DATAGRAM = 4096
_NEW_CODE = "have the app or `otbr-srpl share` show a new one"
# The first of these that has happened is told.
_SETBACKS = {
    Setback.WITHHELD: Problem("{routers} took the code, but gave no dataset", _NEW_CODE),
    Setback.WRONG_CODE: Problem(
        "the code is wrong: {routers} has another one",
        "compare it with the one that is shown now, since ten wrong tries end the sharing",
    ),
    Setback.NO_VERDICT: Problem(
        "the code is probably wrong: {routers} fell silent once it was given",
        "compare it with the one that is shown now",
    ),
    Setback.BROKEN_OFF: Problem("{routers} broke off before it had looked at the code", "try again"),
    Setback.SILENT: Problem(
        "{routers} is in sharing mode, but does not answer on UDP port {ports}",
        "open that port in its firewall, or try again if another client was using the code",
    ),
    Setback.CLOSED: Problem("the code has expired, or has been used: {routers} shares no more", _NEW_CODE),
}

_log = logging.getLogger(__name__)


async def fetch(code: str, sharers: Sharers, chosen: str | None, progress: Progress) -> Dataset:
    """Raises `LinkError`. `chosen` is a part of the only name to try, or an ADDRESS:PORT."""
    if direct := _as_endpoint(chosen):
        sharers, chosen, patience = Sharers(search=None), None, 0.0
        sharers.update([direct], now=0.0)
    elif sharers.search is None:
        remedy = "switch mDNS on, or name the router with --from ADDRESS:PORT"
        raise LinkError(Problem("mDNS is off, so no border router in sharing mode can be found", remedy))
    else:
        progress("looking for a border router in sharing mode")
        sharers.search()
        patience = SEARCH_TIME
    clock = asyncio.get_running_loop().time
    deadline = clock() + patience
    tried: dict[Sharer, Setback] = {}
    while len(tried) < MAX_SHARERS and Setback.WITHHELD not in tried.values():
        untried = [each for each in sharers.present if _fits(each.name, chosen) and _is_new(each, tried)]
        if not untried:
            if clock() >= deadline:
                break
            await asyncio.sleep(_POLL)
            continue
        sharer = min(untried, key=lambda each: each.is_own)  # Hardly anybody means this host's own code.
        progress(f"asking {_quoted(sharer.name)} for its network's credentials")
        try:
            return await _fetch_from(sharer, code)
        except RetrievalError as error:
            tried[sharer] = error.setback
    ended = [sharing for sharing in sharers.ended(clock()) if _fits(sharing.name, chosen)]
    raise LinkError(_failure(tried, ended) if tried else _nobody(sharers.present, ended, chosen))


async def _fetch_from(sharer: Sharer, code: str) -> Dataset:
    """Another address is tried only while the router has not been heard."""
    setback = Setback.SILENT
    for address in sharer.addresses[:MAX_ADDRESSES]:
        try:
            return await _retrieve(address, sharer.port, code)
        except RetrievalError as error:
            if error.setback is not Setback.SILENT:
                raise
            _log.debug("%s does not answer", endpoint(address, sharer.port))
        except ConnectionRefusedError:
            setback = Setback.CLOSED
        except OSError as error:
            _log.debug("cannot reach %s: %s", endpoint(address, sharer.port), error.strerror)
    raise RetrievalError(setback)


async def _retrieve(address: str, port: int, code: str) -> Dataset:
    """The curve arithmetic runs on a thread, so that devices are answered meanwhile."""
    loop = asyncio.get_running_loop()
    family, kind, _, _, place = socket.getaddrinfo(
        address, port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
    )[0]
    with socket.socket(family, kind | socket.SOCK_NONBLOCK) as connection:
        connection.connect(place)
        retrieval = await asyncio.to_thread(Retrieval, code, loop.time())
        try:
            while retrieval.dataset is None:
                try:
                    async with asyncio.timeout_at(retrieval.deadline):
                        datagram = await loop.sock_recv(connection, _MAX_DATAGRAM)
                except TimeoutError:
                    outgoing = retrieval.expire(loop.time())
                else:
                    outgoing = await asyncio.to_thread(retrieval.receive, datagram, loop.time())
                for datagram in outgoing:
                    connection.send(datagram)
            return retrieval.dataset
        finally:
            with contextlib.suppress(OSError):
                connection.send(retrieval.close())


def _as_endpoint(chosen: str | None) -> Sharer | None:
    try:
        address, port = parse_endpoint(chosen or "")
    except ValueError:
        return None
    return Sharer(endpoint(address, port), port, (address,))


def _fits(name: str, chosen: str | None) -> bool:
    return chosen is None or chosen.strip().casefold() in name.casefold()


def _is_new(sharer: Sharer, tried: dict[Sharer, Setback]) -> bool:
    """One router can gain an address meanwhile, or be advertised under two names."""
    return not any(
        sharer.port == other.port and (sharer.name == other.name or {*sharer.addresses} & {*other.addresses})
        for other in tried
    )


def _failure(tried: dict[Sharer, Setback], ended: Sequence[EndedSharing]) -> Problem:
    # A router that left during its attempt had come to the end of its code.
    gone = {sharing.name for sharing in ended}
    unanswered = (Setback.SILENT, Setback.BROKEN_OFF)
    setbacks = {
        sharer: Setback.CLOSED if sharer.name in gone and setback in unanswered else setback
        for sharer, setback in tried.items()
    }
    told = next(setback for setback in _SETBACKS if setback in setbacks.values())
    routers = [sharer for sharer, setback in setbacks.items() if setback is told]
    names = " and ".join(_quoted(router.name) for router in routers)
    ports = " and ".join(dict.fromkeys(str(router.port) for router in routers))
    cause = _SETBACKS[told].cause.format(routers=f"each of {names}" if routers[1:] else names, ports=ports)
    if told is Setback.WRONG_CODE:
        others = [sharer.name for sharer, setback in setbacks.items() if setback is not told]
        others += [sharing.name for sharing in ended if sharing.name not in {each.name for each in tried}]
        if others:
            cause += f" (unless it is from {_quoted(others[0])}, which no longer answers)"
    return Problem(cause, _SETBACKS[told].remedy)


def _nobody(present: Sequence[Sharer], ended: Sequence[EndedSharing], chosen: str | None) -> Problem:
    if ended:
        since = f"{_quoted(ended[0].name)} stopped sharing {duration(ended[0].age)} ago"
        return Problem(f"the code has expired, or has been used: {since}", _NEW_CODE)
    if present:
        names = ", ".join(_quoted(sharer.name) for sharer in present[:MAX_SHARERS])
        return Problem(
            f"no border router in sharing mode fits --from {_quoted(chosen or '')}", f"there is {names}"
        )
    return Problem(
        "no border router on this LAN is in sharing mode",
        "have the app or `otbr-srpl share` show a new code, and keep it open (`doctor` checks mDNS)",
    )


def _quoted(name: str) -> str:
    return f'"{name[:64]}"'
