"""SQLite's write-ahead log, read without SQLite.

SQLite takes a frame with a wrong checksum for the end of the log, and says nothing. After a power cut that is
right. After a flipped bit it drops every later commit, which may be all that the store holds. Each frame's
checksum goes on from the one stored before it, so the frames after a bad one can still be checked.
"""

import struct
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

HEADER_SIZE = 32

_FRAME_HEADER = struct.Struct("!II8sII")  # Page, size of the database if this ends a commit, salt, checksum.
_SUMMED = 8  # Bytes of a frame's header that its checksum covers.
_MAGICS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}  # They tell the checksum's byte order.
_MASK = 0xFFFFFFFF
_SALT_SLACK = 2  # Flipped bits. Frames left from before the log began again have another, random salt.

_Checksum = tuple[int, int]


class Replay(NamedTuple):
    pages: dict[int, bytes]  # By number, as the last commit left them.
    damaged: bool  # SQLite would miss commits.


class _Frame(NamedTuple):
    summed: bytes  # The page's number, the commit's mark, and the page.
    sound: bool = True
    torn: bool = False  # No single bit explains its checksum.

    @property
    def number(self) -> int:
        return int.from_bytes(self.summed[:4])

    @property
    def commits(self) -> bool:
        return any(self.summed[4:_SUMMED])

    @property
    def page(self) -> bytes:
        return self.summed[_SUMMED:]


def replay(log: bytes, page_size: int, before: dict[int, bytes]) -> Replay:
    """Apply the commits in `log` to the pages of the database's own file."""
    pages = dict(before)
    commit: list[_Frame] = []
    doubtful: list[_Frame] = []  # A torn commit. If it is the last, it was never acknowledged.
    damaged = False
    for frame in _frames(log, page_size, pages):
        commit.append(frame)
        if not frame.commits:
            continue
        if any(each.torn for each in commit):
            doubtful += commit
        else:
            for each in doubtful + commit:
                pages[each.number] = each.page
                damaged = damaged or not each.sound
            doubtful = []
        commit = []
    return Replay(pages, damaged)


def _frames(log: bytes, page_size: int, pages: dict[int, bytes]) -> Iterator[_Frame]:
    size = _FRAME_HEADER.size + page_size
    if len(log) < HEADER_SIZE + size:
        return
    order = _MAGICS.get(log[:4], "<")
    stored = struct.unpack_from("!II", log, 24)
    computed = _checksum(_words(log[:24], order), (0, 0))
    header_is_sound = stored == computed
    salt = log[16:24]
    if not header_is_sound:
        order = "<" if sys.byteorder == "little" else ">"
        if _distance(salt, log[40:48]) > _SALT_SLACK:
            salt = log[40:48]
    seeds = [stored, computed]  # They differ after damage, and either may be the true one.
    for start in range(HEADER_SIZE, len(log) - size + 1, size):
        _, _, own_salt, *checksum = _FRAME_HEADER.unpack_from(log, start)
        if _distance(own_salt, salt) > _SALT_SLACK:
            if any(log[start : start + _FRAME_HEADER.size]) and log[start + size + 8 :][:8] != salt:
                return
            yield _Frame(bytes(_SUMMED + page_size), sound=False, torn=True)  # A hole, if more follows.
            continue
        summed = log[start : start + _SUMMED] + log[start + _FRAME_HEADER.size : start + size]
        words = _words(summed, order)
        stored, computed = (checksum[0], checksum[1]), _checksum(words, seeds[0])
        if stored == computed or stored == _checksum(words, seeds[1]):
            yield _Frame(summed, sound=header_is_sound and own_salt == salt)
        else:
            yield _mended(summed, order, stored, computed, pages)
        seeds = [stored, computed]


def _mended(
    summed: bytes, order: str, stored: _Checksum, computed: _Checksum, pages: dict[int, bytes]
) -> _Frame:
    """A frame whose checksum is wrong. The rows in its page have checksums of their own."""
    words = _words(summed, order)
    versions: list[_Frame] = []
    for index, bit in _suspects(words, stored, computed):
        if index >= _SUMMED // 4 and len(versions) > 3:
            continue  # A word's top bit has hundreds of alibis, which say the same of the header.
        flipped = struct.pack(f"{order}I", words[index] ^ bit)
        versions.append(_Frame(summed[: 4 * index] + flipped + summed[4 * index + 4 :], sound=False))
    if sum((ours ^ theirs).bit_count() for ours, theirs in zip(stored, computed, strict=True)) == 1:
        versions.append(_Frame(summed, sound=False))
    if not versions:
        return _Frame(summed, sound=False, torn=True)
    if len(versions) == 1:
        return versions[0]
    as_found = _Frame(summed, sound=False)
    in_header = [each for each in versions if each.number != as_found.number]
    return min([as_found, *in_header], key=lambda frame: _strangeness(frame, pages))


def _suspects(words: Sequence[int], stored: _Checksum, computed: _Checksum) -> Iterator[tuple[int, int]]:
    """Each bit, as a word's index and a mask, whose flip would give the stored checksum.

    The checksum is linear, and a word's weights in its two halves are neighbouring Fibonacci numbers.
    """
    wanted = ((stored[0] - computed[0]) & _MASK, (stored[1] - computed[1]) & _MASK)
    first, second = 0, 1
    for index in reversed(range(len(words))):
        for bit in (1 << place for place in range(32)):
            change = -bit if words[index] & bit else bit
            if (change * first & _MASK, change * second & _MASK) == wanted:
                yield index, bit
        first, second = second, (first + second) & _MASK


def _strangeness(frame: _Frame, pages: dict[int, bytes]) -> float:
    """How unlike the page that it would replace a frame is. A new page comes at the file's end."""
    if frame.number in pages:
        return sum(old != new for old, new in zip(pages[frame.number], frame.page, strict=False))
    is_next = 0 < frame.number - max(pages, default=0) < 64
    return len(frame.page) / 2 if is_next else float("inf")


def _words(data: bytes, order: str) -> tuple[int, ...]:
    return struct.unpack(f"{order}{len(data) // 4}I", data)


def _checksum(words: Sequence[int], seed: _Checksum) -> _Checksum:
    first, second = seed
    for even, odd in zip(words[::2], words[1::2], strict=True):
        first = (first + even + second) & _MASK
        second = (second + odd + first) & _MASK
    return first, second


def _distance(one: bytes, other: bytes) -> int:
    return (int.from_bytes(one) ^ int.from_bytes(other)).bit_count()
