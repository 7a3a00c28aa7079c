"""What a fuzz target is, and the recorded traffic from which targets take their seeds."""

import contextlib
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

DATA = Path(__file__).resolve().parents[1] / "data"


class Target(NamedTuple):
    """`parse` takes any bytes, and may raise `errors` and nothing else. `seeds` gives valid inputs."""

    parse: Callable[[bytes], object]
    errors: tuple[type[Exception], ...]
    seeds: Callable[[], list[bytes]]
    max_size: int = 1500

    def run(self, data):
        with contextlib.suppress(*self.errors):
            self.parse(data)


@functools.cache
def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text())


def join(parts):
    """Several messages as one input, for a target that has state."""
    return b"".join(len(part).to_bytes(2) + part for part in parts)


def split(data):
    parts, position = [], 0
    while position + 2 <= len(data):
        end = position + 2 + int.from_bytes(data[position : position + 2])
        parts.append(data[position + 2 : end])
        position = end
    return parts
