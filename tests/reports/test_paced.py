"""Long answers, made in pieces."""

import asyncio
import gc
import json

import pytest

from otbr_srpl.reports import _paced

LONG = [{"n": number} for number in range(401)]


@pytest.mark.parametrize("value", [None, [], LONG, {"a": 1, 'b"': LONG}])
async def test_the_pieces_make_the_same_json(value):
    assert await _paced.dumps(value) == json.dumps(value)


async def test_the_loop_turns_meanwhile_and_the_collector_comes_back(monkeypatch):
    monkeypatch.setattr(_paced, "_HOLD", 0.01)
    turned = []
    asyncio.get_running_loop().call_soon(turned.append, True)
    await _paced.dumps(LONG)
    assert turned
    await _paced.pause(10_000)
    await asyncio.sleep(0.02)
    assert gc.isenabled()
