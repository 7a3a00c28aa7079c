"""Tasks that stand or fall together.

A part that has died must not leave the others running: the mesh would keep sending its devices to a
registrar that cannot serve them. A task group would cancel everything at once, and the Thread link has to
outlive the failure long enough to withdraw. So the first failure only ends the wait.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from otbr_srpl.system._shortage import load_late_modules

_CANCEL_TIMEOUT = 5.0

_log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self) -> None:
        self.failed = False
        self._ending = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        load_late_modules()
        asyncio.get_running_loop().set_exception_handler(self._loop_failed)

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)

    def stop(self) -> None:
        self._ending.set()

    async def wait(self) -> None:
        """Until `stop`, or the first unexpected exception."""
        await self._ending.wait()

    async def finish(self, step: Callable[[], Coroutine[Any, Any, None]], timeout: float) -> None:
        """One step of stopping. However it ends, the next step gets its turn."""
        try:
            await asyncio.wait_for(step(), timeout)
        except TimeoutError:
            _log.warning("gave up waiting for %s", step.__qualname__)
        except Exception as error:
            self._fail(error)

    async def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_CANCEL_TIMEOUT)

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _loop_failed(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        ours = "handle" in context or isinstance(context.get("future"), asyncio.Task)
        if error is None or (isinstance(error, OSError | EOFError) and not ours):
            _log.debug("%s: %r", context["message"], error)  # A connection ended, and its owner knows.
        else:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        _log.critical("stopping after an unexpected error, which is a bug", exc_info=error)
        self.failed = True
        self.stop()
