"""Long answers made in pieces, so that devices are answered in between."""

import asyncio
import json

_PER_TURN = 200


async def dumps(value: object) -> str:
    """As `json.dumps`."""
    if not isinstance(value, list) or len(value) <= _PER_TURN:
        return json.dumps(value)
    pieces = []
    for start in range(0, len(value), _PER_TURN):
        pieces.append(json.dumps(value[start : start + _PER_TURN])[1:-1])
        await asyncio.sleep(0)
    return "".join(("[", ", ".join(pieces), "]"))
