"""An event loop on a virtual clock, on which a process can be frozen or killed."""

import asyncio
import contextvars
import heapq
import itertools

PROCESS = contextvars.ContextVar("process", default=None)


class Process:
    def __init__(self):
        self.alive = True
        self.frozen_until = 0.0
        self.tasks = []  # Kept, so that no `finally` of a killed process runs.
        self.context = contextvars.Context()
        self.context.run(PROCESS.set, self)


class VirtualLoop(asyncio.AbstractEventLoop):
    def __init__(self):
        self.now = 0.0
        self._queue, self._order = [], itertools.count()

    def run(self, seconds):
        end, queue = self.now + seconds, self._queue
        asyncio._set_running_loop(self)
        try:
            while queue and queue[0][0] <= end:
                when, _, handle = heapq.heappop(queue)
                process = handle._context.get(PROCESS)
                if handle._cancelled or (process and not process.alive):
                    continue
                if process and when < process.frozen_until:
                    heapq.heappush(queue, (process.frozen_until, next(self._order), handle))
                    continue
                self.now = max(self.now, when)
                handle._context.run(handle._callback, *handle._args)
        finally:
            asyncio._set_running_loop(None)
        self.now = end

    def time(self):
        return self.now

    def call_soon(self, callback, *arguments, context=None):
        return self.call_at(self.now, callback, *arguments, context=context)

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self.now + delay, callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        """Time moves on by a little at each turn, as it does on a machine."""
        handle = asyncio.TimerHandle(when, callback, arguments, self, context)
        heapq.heappush(self._queue, (max(when, self.now + 1e-6), next(self._order), handle))
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, *, name=None, context=None):
        task = asyncio.Task(coroutine, loop=self, name=name, context=context)
        task._log_destroy_pending = False
        task.add_done_callback(_raise_its_error)
        return task

    def get_debug(self):
        return False

    def call_exception_handler(self, context):
        pass  # `_raise_its_error` has raised it.

    def _timer_handle_cancelled(self, handle):
        pass


def _raise_its_error(task):
    if not task.cancelled():
        task.result()
