"""Datasets in hex, in one piece or in many: wrapped, spaced, or as a program's array of bytes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import HOW_TO_GET, MAX_SIZE, Dataset, DatasetError, Tlv, starts_as_dataset
from otbr_srpl.thread.packet.packing import PacketError, iter_tlvs

MAX_TLVS = 24  # A dataset has about ten. This bounds the work at each place where one might start.
MIN_DIGITS = 32  # Fewer, among other text, are not an attempt at a dataset.

_WORD = re.compile(r"\w+")
_HEX_WORD = re.compile(r"(?:0?x)?([0-9a-f]+)", re.IGNORECASE)
_BETWEEN_PIECES = re.compile(r"[\s\"'`‘’“”:,>\\+-]*")
_NOT_HEX = re.compile(r"[^0-9a-fA-F]")
# `curl` ends its output with no newline, so the next prompt's user name follows the last digit.
_BEFORE_PROMPT = re.compile(r"([0-9a-fA-F]{160,508})[\w.-]{0,32}@")
_LINE_BREAKS = re.compile(r"\\[nr]|done\b", re.IGNORECASE)  # In a JSON string; and ot-ctl's last word.
_KEY_HEADER = f"{Tlv.NETWORK_KEY:02x}10"
_REQUIRED = len(Dataset({}).missing)


@dataclass(slots=True)
class Run:
    """Words of hex digits with nothing but separators between them. The first and last may be strays."""

    words: list[str] = field(default_factory=list)
    line_ends: set[int] = field(default_factory=set)  # The numbers of the words that end a line.
    meets_prompt: bool = False


def runs(text: str) -> list[Run]:
    text = _LINE_BREAKS.sub("\n", plain(text))
    found: list[Run] = []
    end = None  # Of the word before, if that was hex.
    for word in _WORD.finditer(text):
        if glued := _BEFORE_PROMPT.match(text, word.start()):
            found.append(Run([glued[1].lower()], meets_prompt=True))
            end = None
        elif digits := _HEX_WORD.fullmatch(word[0]):
            if end is None or not _BETWEEN_PIECES.fullmatch(text, end, word.start()):
                found.append(Run())
            elif "\n" in text[end : word.start()]:
                found[-1].line_ends.add(len(found[-1].words) - 1)
            found[-1].words.append(digits[1].lower())
            end = word.end()
        else:
            end = None
    return found


def complete_datasets(all_runs: list[Run]) -> list[Dataset]:
    found: list[Dataset] = []
    for run in all_runs:
        # A dataset in one piece goes first: a time of day before it could pass for one more TLV.
        whole = [dataset for word in run.words for dataset in _search(Run([word], set(), run.meets_prompt))]
        found += whole or _search(run)
    return found


def best_guess(text: str, all_runs: list[Run]) -> Dataset:
    """With no complete dataset in `text`: the incomplete one that was meant, or what is wrong with it."""
    _check_typing(_LINE_BREAKS.sub(" ", plain(text)))
    digits = max(map(_without_strays, all_runs), key=len, default="")
    others = [word for word in _WORD.findall(_LINE_BREAKS.sub(" ", text)) if not _HEX_WORD.fullmatch(word)]
    if not digits and not others:
        raise DatasetError(Problem("the dataset is empty", HOW_TO_GET))
    if others and len(digits) < MIN_DIGITS:
        raise DatasetError(Problem("there is no dataset in this text", HOW_TO_GET))
    wire = bytes.fromhex(digits[: len(digits) // 2 * 2])
    if len(digits) % 2 == 0 and _is_dataset(wire):
        return Dataset.from_wire(wire)
    if len(digits) == 32:
        raise DatasetError(Problem("this looks like a network key, not a whole dataset", HOW_TO_GET))
    if not starts_as_dataset(wire):
        raise DatasetError(Problem("there is no dataset in this text, or its start is missing", HOW_TO_GET))
    if len(digits) % 2:
        cause = f"the dataset has an odd number of hex digits ({len(digits)})"
        raise DatasetError(Problem(cause, "copy all of it"))
    return Dataset.from_wire(wire)  # It raises, and says which part is wrong.


def _is_dataset(wire: bytes) -> bool:
    try:
        Dataset.from_wire(wire)
    except DatasetError:
        return False
    return True


def plain(text: str) -> str:
    """With odd spaces, full-width digits and the like as ASCII, and every character in its place.

    One at a time, since sorting accents is quadratic.
    """
    if text.isascii():
        return text
    return "".join(_ascii(character) for character in text)


def _ascii(character: str) -> str:
    if unicodedata.category(character) == "Pd":
        return "-"
    usual = unicodedata.normalize("NFKC", character)
    return usual if len(usual) == 1 else character


def _search(run: Run) -> Iterator[Dataset]:
    digits = "".join(run.words)
    if _KEY_HEADER not in digits:
        return
    starts, ends, position = set(), {len(digits)}, 0
    for number, word in enumerate(run.words):
        starts.add(position)
        position += len(word)
        if number in run.line_ends:
            ends.add(position)
    allowed_ends = None if run.meets_prompt else ends
    position = 0
    while position < len(digits):
        dataset = None
        if position in starts:
            dataset = _dataset_at(digits, position, allowed_ends)
        if dataset is None:
            position += 1
        else:
            yield dataset
            position += 2 * len(dataset.to_wire())
            starts.add(position)


def _dataset_at(digits: str, start: int, ends: set[int] | None) -> Dataset | None:
    """The longest complete dataset that stops at one of `ends`, or where it starts over. None is anywhere."""
    window = digits[start : start + 4 * MAX_SIZE]
    if _KEY_HEADER not in window:
        return None
    tlvs: dict[int, bytes] = {}
    best, position = None, start
    try:
        for kind, value in iter_tlvs(bytes.fromhex(window[: len(window) // 2 * 2]), extended=False):
            if kind in tlvs:  # Pasted twice, with nothing between.
                return _if_complete(tlvs) or best
            if len(tlvs) == MAX_TLVS or not (value or kind == Tlv.NETWORK_NAME):
                break
            tlvs[kind] = value
            position += 4 + 2 * len(value)
            if ends is None or position in ends:
                best = _if_complete(tlvs) or best
    except PacketError:
        pass
    return best


def _if_complete(tlvs: dict[int, bytes]) -> Dataset | None:
    if len(tlvs) < _REQUIRED or Tlv.NETWORK_KEY not in tlvs:
        return None
    try:
        dataset = Dataset(tlvs)
    except DatasetError:
        return None
    return None if dataset.missing else dataset


def _without_strays(run: Run) -> str:
    """Beside a long word, short ones at the start are a line's number or a time of day."""
    first = next((number for number, word in enumerate(run.words) if len(word) >= MIN_DIGITS), 0)
    return "".join(run.words[first:])


def _check_typing(text: str) -> None:
    for number, line in enumerate(text.split("\n"), 1):
        for word in re.findall(r"[^\s\"'`:,=;|()\[\]{}<>]+", line):
            word = word.removeprefix("0x")
            wrong = _NOT_HEX.findall(word)
            if wrong and len(word) - len(wrong) >= 2 * MIN_DIGITS:
                cause = f"line {number} of the dataset has {wrong[0]!a}, which is not a hex digit"
                raise DatasetError(Problem(cause, HOW_TO_GET))
