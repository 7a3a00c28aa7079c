"""Where every DNS message goes, whichever listener or link it came from."""

import asyncio
import functools
import time
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from typing import Any

from otbr_srpl.query.responder import Responder
from otbr_srpl.query.zone import Reach
from otbr_srpl.service.config import Config
from otbr_srpl.service.refusals import Refusal, Refusals
from otbr_srpl.service.sources import Sources
from otbr_srpl.srp.blame import likely_host
from otbr_srpl.srp.model import Address
from otbr_srpl.srp.registrar import Outcome, Registrar
from otbr_srpl.srp.sig0 import BadSignatureError
from otbr_srpl.srp.store import Store
from otbr_srpl.srp.trace import traced
from otbr_srpl.srp.transport import Request
from otbr_srpl.system.bounds import remember
from otbr_srpl.wire.codes import HEADER_SIZE, OPCODE_QUERY, OPCODE_UPDATE, Rcode
from otbr_srpl.wire.message import opcode_of
from otbr_srpl.wire.name import Name
from otbr_srpl.wire.writer import error_reply

# A source whose signature was wrong goes to the back of the queue for a while. It is slowed and not shut
# out, because anyone can send in another's name.
_SUSPECT_FOR = 5.0
_SUSPECTS = 4096
_SENDERS = 4096
_SLOW_QUEUE = 256
_SLOW_PAUSE = 0.002


class Dispatcher:
    def __init__(
        self,
        config: Config,
        registrar: Registrar,
        responder: Responder,
        store: Store,
        sources: Sources,
        spawn: Callable[[Coroutine[Any, Any, None]], object],
    ) -> None:
        self.refusals = Refusals(config.srp.max_log_lines, time.monotonic())
        self.counts: Counter[str] = Counter()
        self.tcp_port: int | None = None
        self.tls_port: int | None = None
        self._config = config
        self._registrar = registrar
        self._responder = responder
        self._store = store
        self._sources = sources
        self._spawn = spawn
        self._pending = 0  # Accepted updates that wait for the disk.
        self._lookups = 0  # Queries that wait for the LAN or a resolver.
        self._suspects: dict[Address, float] = {}
        self._slow: deque[Request] = deque()
        self._senders: dict[Address, Name | None] = {}  # The host that each Thread device last registered.

    def reconfigure(self, config: Config) -> None:
        """Follow new `[srp]` and `[dns]` tables."""
        self._config = config
        self._registrar.reconfigure(config.srp)
        self._responder.reconfigure(config.dns)
        self._sources.allow(config.srp.allowed_sources)
        self.refusals.limit_lines(config.srp.max_log_lines, time.monotonic())

    def gather(self, work: Callable[[], None]) -> None:
        """Run `work`, in which a transport hands over the messages that it has. They share one commit."""
        self._store.gather(work)

    def handle(self, request: Request) -> None:
        request = traced(request)
        wire = request.wire
        if len(wire) < HEADER_SIZE or wire[2] & 0x80:  # Answering an answer could start a loop.
            request.respond(None)
        elif (opcode := opcode_of(wire)) == OPCODE_UPDATE:
            self._admit_update(request)
        elif opcode != OPCODE_QUERY:
            request.respond(error_reply(wire, Rcode.NOTIMP))
        elif self._sources.allows(request):
            self._query(request)
        else:
            request.respond(error_reply(wire, Rcode.REFUSED))

    def _admit_update(self, request: Request) -> None:
        if not self._sources.allows(request):
            self._refuse(request, Rcode.REFUSED, "the source is not on-link, or not in [srp] allowed_sources")
        elif not self._suspects or self._suspects.get(request.source, 0) < time.monotonic():
            self._update(request)
        elif len(self._slow) >= _SLOW_QUEUE:
            self.counts["dropped"] += 1
            request.respond(error_reply(request.wire, Rcode.SERVFAIL))
        else:
            self._slow.append(request)
            if len(self._slow) == 1:
                asyncio.get_running_loop().call_later(_SLOW_PAUSE, self._serve_slow)

    def _serve_slow(self) -> None:
        self._update(self._slow.popleft())
        if self._slow:
            asyncio.get_running_loop().call_later(_SLOW_PAUSE, self._serve_slow)

    def _update(self, request: Request) -> None:
        if self._pending >= self._config.srp.max_pending:
            self._refuse(request, Rcode.SERVFAIL, "more updates wait for the disk than [srp] max_pending")
            return
        now = time.monotonic()
        outcome = self._registrar.handle(request.wire, _origin(request), now)
        if outcome.error is None:
            self._pending += 1
            if request.transport == "mesh":
                remember(self._senders, request.source, outcome.host, _SENDERS)
            self._store.when_durable(functools.partial(self._stored, request, outcome))
            return
        if isinstance(outcome.error, BadSignatureError):
            remember(self._suspects, request.source, now + _SUSPECT_FOR, _SUSPECTS)
        self._refuse(request, outcome.error.rcode, outcome.error.rule, outcome.host)

    def _stored(self, request: Request, outcome: Outcome, durable: bool) -> None:
        self._pending -= 1
        if durable:
            self.counts["accepted"] += 1
            request.respond(outcome.reply)
        else:
            self._refuse(request, Rcode.SERVFAIL, "the update could not be stored", outcome.host)

    def _refuse(self, request: Request, rcode: Rcode, rule: str, host: Name | None = None) -> None:
        refusal = Refusal(time.monotonic(), _origin(request), rcode, rule, request.source)
        host = host or likely_host(request.wire) or self._senders.get(request.source)
        self.refusals.update_refused(host, refusal)
        request.respond(error_reply(request.wire, rcode))

    def _query(self, request: Request) -> None:
        self.counts["queries"] += 1
        if request.transport == "mesh":  # The Thread links carry UDP alone.
            reach = Reach(request.destination, None, None)
        else:
            tcp_port = self.tcp_port if request.transport == "tls" else request.destination_port
            reach = Reach(request.destination, tcp_port, self.tls_port)
        answer = self._responder.answer(
            request.wire, request.transport, self._sources.is_mesh(request), reach
        )
        if isinstance(answer, bytes):
            request.respond(answer)
        elif self._lookups >= self._config.dns.max_lookups:
            answer.close()
            request.respond(error_reply(request.wire, Rcode.SERVFAIL))
        else:
            self._lookups += 1
            self._spawn(self._await_answer(request, answer))

    async def _await_answer(self, request: Request, answer: Coroutine[Any, Any, bytes]) -> None:
        try:
            request.respond(await answer)
        finally:
            self._lookups -= 1


def _origin(request: Request) -> str:
    return _describe(request.source, request.transport)


@functools.lru_cache(maxsize=2048)  # Writing an IPv6 address costs a tenth of a verification.
def _describe(source: Address, transport: str) -> str:
    return f"{source} ({transport})"
