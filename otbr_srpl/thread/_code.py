"""Thread 1.4's one-time code: eight random digits, and Verhoeff's check digit.

The code is a secret, so no message quotes it.
"""

from __future__ import annotations

import re
import secrets
import unicodedata

from otbr_srpl.system.problem import Problem
from otbr_srpl.system.text import counted
from otbr_srpl.thread.link import LinkError

LENGTH = 9

_MATTER_LENGTHS = (11, 21)
_STEP = (1, 5, 7, 6, 2, 8, 3, 0, 9, 4)  # A digit is permuted so, once for each place to its right.
_GROUPS = re.compile(r"(?<![^\W_])[0-9]+(?:[ .,'_·•/-]{1,3}[0-9]+)*+(?![^\W_])")
_EXAMPLE = "it has nine digits, such as 123 456 784"


def generate() -> str:
    body = f"{secrets.randbelow(10 ** (LENGTH - 1)):0{LENGTH - 1}}"
    return next(body + digit for digit in "0123456789" if _is_sound(body + digit))


def read(text: str) -> str:
    """The code in what a person typed or pasted, as ASCII digits. Raises `LinkError`."""
    text = "".join(map(_plain, text))
    numbers = [re.sub("[^0-9]", "", group) for group in _GROUPS.findall(text)]
    if not any(character.isalpha() for character in text):  # However it is spread out, it is one number.
        numbers = [number for number in numbers if len(number) == LENGTH] or ["".join(numbers)]
    codes = list(dict.fromkeys(number for number in numbers if len(number) == LENGTH))
    if len(codes) > 1:
        raise LinkError(Problem(f"there are {len(codes)} different codes here", "give only one"))
    if not codes:
        raise LinkError(_why_none(text, numbers))
    if not _is_sound(codes[0]):
        cause = "the code is mistyped: its check digit does not fit the other eight"
        raise LinkError(Problem(cause, "type it again, as no attempt was spent"))
    return codes[0]


def _plain(character: str) -> str:
    """Any script's digits, and any kind of space or dash, as ASCII. What is invisible is dropped."""
    if unicodedata.category(character) == "Cf":
        return ""
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    if unicodedata.category(character) == "Pd" or character == "\N{MINUS SIGN}":
        return "-"
    return " " if character.isspace() and character != "\n" else character


def _why_none(text: str, numbers: list[str]) -> Problem:
    longest = max(map(len, numbers), default=0)
    if not text.strip():
        return Problem("the code is empty", _EXAMPLE)
    if longest in _MATTER_LENGTHS or "MT:" in text:
        remedy = "the app shows Thread's nine digits when it is told to share the network"
        return Problem("this looks like a Matter device's setup code, not a Thread network's code", remedy)
    if any(character.isalpha() for character in text):
        return Problem("there is no code in this text", f"{_EXAMPLE}; or see --dataset and --pskd")
    return Problem(f"this code has {counted(longest, 'digit')}, not nine", "type it again")


def _is_sound(digits: str) -> bool:
    product = 0
    for place, digit in enumerate(reversed(digits)):
        permuted = int(digit)
        for _ in range(place):
            permuted = _STEP[permuted]
        product = _compose(product, permuted)
    return product == 0


def _compose(one: int, other: int) -> int:
    """In the group of a pentagon's symmetries, where 0 to 4 are turns and 5 to 9 are reflections."""
    turn = (one + other if one < 5 else one - other) % 5
    return turn if (one < 5) == (other < 5) else turn + 5
