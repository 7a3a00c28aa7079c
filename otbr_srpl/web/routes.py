"""What each path answers."""

import math
from collections.abc import Mapping
from http import HTTPStatus
from importlib import resources
from typing import NamedTuple, Protocol

from otbr_srpl.doctor._mesh import PRESENCE
from otbr_srpl.reports._mesh import MeshReport
from otbr_srpl.reports._paced import dumps
from otbr_srpl.reports.events import PastEvent
from otbr_srpl.reports.hosts import ListedHost
from otbr_srpl.reports.lookup import NotFoundError
from otbr_srpl.reports.results import Found, Verdict
from otbr_srpl.reports.status import Status
from otbr_srpl.web.metrics import render_metrics

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/devices.js": ("devices.js", "text/javascript"),
    "/map.js": ("map.js", "text/javascript"),
    "/verdict.js": ("verdict.js", "text/javascript"),
    "/nodes.js": ("nodes.js", "text/javascript"),
    "/picture.js": ("picture.js", "text/javascript"),
    "/timeline.js": ("timeline.js", "text/javascript"),
}


class Response(NamedTuple):
    status: HTTPStatus
    body: str
    content_type: str = "text/plain"


class Reader(Protocol):
    """All that the endpoint can ask of the service. Nothing here changes anything."""

    def status(self) -> Status: ...

    def mesh(self) -> MeshReport: ...

    async def doctor(self) -> Verdict: ...

    async def hosts(self, everything: bool) -> list[ListedHost]: ...

    async def find(self, text: str) -> Found: ...

    async def history(self, text: str | None, since: float | None, last: int | None) -> list[PastEvent]: ...


class _QueryError(Exception):
    pass


async def get(reader: Reader, path: str, query: Mapping[str, str]) -> Response:
    try:
        return await _get(reader, path, query)
    except _QueryError as error:
        return Response(HTTPStatus.BAD_REQUEST, f"{error}\n")
    except NotFoundError as error:
        return Response(HTTPStatus.NOT_FOUND, f"{error}\n")


async def _get(reader: Reader, path: str, query: Mapping[str, str]) -> Response:
    if path in _FILES:
        name, content_type = _FILES[path]
        text = resources.files("otbr_srpl.web").joinpath("page").joinpath(name).read_text("utf-8")
        return Response(HTTPStatus.OK, text, content_type)
    match path:
        case "/api/status":
            return await _json(reader.status())
        case "/api/mesh":
            return await _json(reader.mesh())
        case "/api/doctor":
            return await _json(await reader.doctor())
        case "/api/hosts":
            return await _json(await reader.hosts(everything="all" in query))
        case "/api/find":
            return await _json(await reader.find(query.get("host", "")))
        case "/api/history":
            since, last = _number(query, "since"), _number(query, "last")
            return await _json(
                await reader.history(query.get("host"), since, None if last is None else int(last))
            )
        case "/metrics":
            text = render_metrics(reader.status(), await reader.doctor())
            return Response(HTTPStatus.OK, text, "text/plain; version=0.0.4")
        case "/healthz":
            return _health(await reader.doctor())
    return Response(HTTPStatus.NOT_FOUND, "not found\n")


def _health(verdict: Verdict) -> Response:
    """A watchdog must not restart the router for a device's empty battery."""
    failures = [each for each in verdict["findings"] if each["level"] == "fail" and each["check"] != PRESENCE]
    if not failures:
        return Response(HTTPStatus.OK, "ok\n")
    text = "".join(f"{failure['check']}: {failure['detail']}\n" for failure in failures)
    return Response(HTTPStatus.SERVICE_UNAVAILABLE, text)


async def _json(value: object) -> Response:
    return Response(HTTPStatus.OK, await dumps(value), "application/json")


def _number(query: Mapping[str, str], key: str) -> float | None:
    if key not in query:
        return None
    try:
        number = float(query[key])
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise _QueryError(f"{key} must be a number, 0 or more")
    return number
