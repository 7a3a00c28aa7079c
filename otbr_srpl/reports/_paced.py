"""Long answers made in pieces, so that devices are answered in between."""

import asyncio
import gc
import json
from typing import TypeGuard

_PER_TURN = 200
_LONG = 2000  # Items.
_HOLD = 1.0
_LONGEST_HOLD = 60.0


class _Collector:
    """Holds the garbage collector off while a long answer is made.

    Its many objects would set off a full collection, which takes 0.3 s with 10,000 hosts and cannot be paced.
    They form no cycles, so the collector can wait until they are gone.
    """

    def __init__(self) -> None:
        self._release: asyncio.TimerHandle | None = None
        self._since = 0.0

    def hold(self) -> None:
        loop = asyncio.get_running_loop()
        if gc.isenabled():
            gc.disable()
            self._since = loop.time()
        elif loop.time() > self._since + _LONGEST_HOLD:
            return
        if self._release:
            self._release.cancel()
        self._release = loop.call_later(_HOLD, gc.enable)


_collector = _Collector()


async def pause(length: int) -> None:
    """Let the loop turn, during a walk through `length` items."""
    if length >= _LONG:
        _collector.hold()
    await asyncio.sleep(0)


async def dumps(value: object) -> str:
    """As `json.dumps`."""
    if isinstance(value, dict) and any(_is_long(each) for each in value.values()):
        members = [f"{json.dumps(str(key))}: {await dumps(each)}" for key, each in value.items()]
        return "".join(("{", ", ".join(members), "}"))
    if not _is_long(value):
        return json.dumps(value)
    pieces = []
    for start in range(0, len(value), _PER_TURN):
        pieces.append(json.dumps(value[start : start + _PER_TURN])[1:-1])
        await pause(len(value))
    return "".join(("[", ", ".join(pieces), "]"))


def _is_long(value: object) -> TypeGuard[list[object]]:
    return isinstance(value, list) and len(value) > _PER_TURN
