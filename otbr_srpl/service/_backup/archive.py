"""A backup as bytes. docs/backup.md gives the layout. No I/O."""

import hashlib
import re
import secrets
import struct
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from otbr_srpl import __version__
from otbr_srpl.srp.database import Row
from otbr_srpl.system.problem import Problem
from otbr_srpl.wire.errors import WireError
from otbr_srpl.wire.reader import Reader

MAGIC = b"otbr-srpl backup"
FORMAT = 1
MAX_SIZE = 128 << 20  # Packed or unpacked.

_HEADER = struct.Struct("!16sH?Q")  # The magic, the format, whether it is encrypted, the body's length.
_CRC_SIZE, _DIGEST_SIZE, _SALT_SIZE, _NONCE_SIZE = 4, 32, 16, 12
_MEMBER = struct.Struct("!BHI")  # Its kind, and the lengths of its name and its data.
_ROW = struct.Struct("!qd")
_TIME = struct.Struct("!d")
_LATEST = 1e11
_LONGEST_FILE_NAME = 255
_VERSION = re.compile(r"(\d{1,6})\.(\d{1,6})[!-~]{0,32}")
_ANOTHER_COPY = "use another copy"


class BackupError(Exception):
    """The file cannot be used. Its argument is a `Problem` whose cause follows the file's name."""


class _Kind(IntEnum):
    MADE = 0
    FILE = 1
    SETTING = 2
    CLAIM = 3
    CONFIGURATION = 4
    SECRET = 5
    AGENT_DATASET = 6


@dataclass(slots=True)
class Backup:
    made: float  # Unix time.
    version: str = __version__
    files: dict[str, bytes] = field(default_factory=dict)  # By their paths in the state folder.
    settings: dict[str, bytes] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    configuration: bytes | None = None
    secret: bytes | None = None  # What the configuration's `secret_file` holds.
    agent_dataset: bytes | None = None

    def to_wire(self) -> bytes:
        """The members, unpacked."""
        members = (
            (kind, name.encode(errors="surrogateescape"), data) for kind, name, data in self._members()
        )
        return b"".join(
            _MEMBER.pack(kind, len(name), len(data)) + name + data for kind, name, data in members
        )

    def _members(self) -> Iterator[tuple[_Kind, str, bytes]]:
        yield _Kind.MADE, self.version, _TIME.pack(self.made)
        for name, data in self.files.items():
            yield _Kind.FILE, name, data
        for key, value in self.settings.items():
            yield _Kind.SETTING, key, value
        for row in self.rows:
            yield _Kind.CLAIM, "", _ROW.pack(row.boot, row.written) + row.claim
        for kind, optional in (
            (_Kind.CONFIGURATION, self.configuration),
            (_Kind.SECRET, self.secret),
            (_Kind.AGENT_DATASET, self.agent_dataset),
        ):
            if optional is not None:
                yield kind, "", optional

    @classmethod
    def from_wire(cls, data: bytes) -> "Backup":
        """Raises `BackupError`."""
        reader = Reader(data)
        try:
            kind, version, made = _read_member(reader)
            if kind != _Kind.MADE:
                raise WireError("it does not say when it was made")
            _check_version(version)
            backup = cls(_read_time(made), version)
            while reader.remaining:
                backup._add(*_read_member(reader))
            _check_paths(backup.files)
        except WireError as error:
            raise _damaged(str(error)) from None
        return backup

    def _add(self, kind: int, name: str, data: bytes) -> None:
        match kind:
            case _Kind.FILE:
                self.files[name] = data
            case _Kind.SETTING if name.isascii() and name.isprintable():
                self.settings[name] = data
            case _Kind.CLAIM:
                boot, written = Reader(data).unpack(_ROW)
                if not (0 <= boot < 1 << 62 and abs(written) < _LATEST):
                    raise WireError("a registration's time is out of range")
                self.rows.append(Row(len(self.rows) + 1, boot, written, data[_ROW.size :]))
            case _Kind.CONFIGURATION:
                self.configuration = data
            case _Kind.SECRET:
                self.secret = data
            case _Kind.AGENT_DATASET:
                self.agent_dataset = data
            case _:
                raise WireError("it has a part of an unknown kind")


def pack(backup: Backup, passphrase: str | None = None) -> bytes:
    members = backup.to_wire()
    if len(members) > MAX_SIZE // 2:
        cause = f"would hold over {MAX_SIZE >> 21} MiB"
        raise BackupError(Problem(cause, "move what is not the service's out of the state folder"))
    body = zlib.compress(members)
    if passphrase is not None:
        salt, nonce = secrets.token_bytes(_SALT_SIZE), secrets.token_bytes(_NONCE_SIZE)
        body = salt + nonce + _cipher(passphrase, salt).encrypt(nonce, body, MAGIC)
    return frame(body, encrypted=passphrase is not None)


def frame(body: bytes, encrypted: bool = False) -> bytes:
    header = _HEADER.pack(MAGIC, FORMAT, encrypted, len(body))
    data = header + zlib.crc32(header).to_bytes(_CRC_SIZE) + body
    return data + hashlib.sha256(data).digest()


def unpack(data: bytes, ask_passphrase: Callable[[], str]) -> Backup:
    """Raises `BackupError`. The passphrase is asked for only if the file is whole, and needs one."""
    body, encrypted = _unframe(data)
    if encrypted:
        salt, nonce = body[:_SALT_SIZE], body[_SALT_SIZE : _SALT_SIZE + _NONCE_SIZE]
        if len(nonce) < _NONCE_SIZE:
            raise _damaged("its encryption is cut short")
        try:
            body = _cipher(ask_passphrase(), salt).decrypt(nonce, body[_SALT_SIZE + _NONCE_SIZE :], MAGIC)
        except InvalidTag:
            raise BackupError(
                Problem("has another passphrase", "give the one that it was made with")
            ) from None
    inflater = zlib.decompressobj()
    try:
        members = inflater.decompress(body, MAX_SIZE)
    except zlib.error:
        raise _damaged("it cannot be unpacked") from None
    if not inflater.eof:
        raise _damaged("it cannot be unpacked to its end")
    return Backup.from_wire(members)


def _unframe(data: bytes) -> tuple[bytes, bool]:
    start = _HEADER.size + _CRC_SIZE
    if not data:
        raise BackupError(Problem("is empty", _ANOTHER_COPY))
    crc = int.from_bytes(data[_HEADER.size : start])
    is_sound_but_for_magic = zlib.crc32(MAGIC + data[len(MAGIC) : _HEADER.size]) == crc
    if not (MAGIC.startswith(data[: len(MAGIC)]) or is_sound_but_for_magic):
        raise BackupError(
            Problem("is not a backup of otbr-srpl", "name a file that `otbr-srpl backup` wrote")
        )
    if len(data) < start:
        raise BackupError(Problem(f"is truncated: it has only {len(data)} bytes", _ANOTHER_COPY))
    if zlib.crc32(data[: _HEADER.size]) != crc:
        raise _damaged("its header has the wrong checksum")
    _, number, encrypted, length = _HEADER.unpack_from(data)
    if number != FORMAT:
        cause = f"has format {number}, which is newer than this release's format {FORMAT}"
        raise BackupError(Problem(cause, "install a newer otbr-srpl"))
    end = start + length
    if len(data) < end + _DIGEST_SIZE:
        cause = f"is truncated: it has {len(data)} of its {end + _DIGEST_SIZE} bytes"
        raise BackupError(Problem(cause, _ANOTHER_COPY))
    if hashlib.sha256(data[:end]).digest() != data[end:]:
        raise _damaged("it has the wrong checksum")
    return data[start:end], encrypted


def _cipher(passphrase: str, salt: bytes) -> AESGCM:
    typed = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    return AESGCM(hashlib.scrypt(typed, salt=salt, n=1 << 15, r=8, p=3, maxmem=64 << 20, dklen=32))


def _read_member(reader: Reader) -> tuple[int, str, bytes]:
    kind, name_size, size = reader.unpack(_MEMBER)
    return kind, reader.take(name_size).decode(errors="surrogateescape"), reader.take(size)


def _read_time(data: bytes) -> float:
    [made] = Reader(data).unpack(_TIME)
    if not 0 <= made < _LATEST:
        raise WireError("its date is out of range")
    return float(made)


def _check_version(version: str) -> None:
    """A later release may keep files in a form that this one would misread."""
    theirs, ours = _VERSION.fullmatch(version), _VERSION.fullmatch(__version__)
    if not (theirs and ours):
        raise WireError("it does not say which version made it")
    if [int(part) for part in theirs.groups()] > [int(part) for part in ours.groups()]:
        cause = f"was made by otbr-srpl {version}, which is newer than this {__version__}"
        raise BackupError(Problem(cause, "install that version or a later one"))


def _check_paths(files: dict[str, bytes]) -> None:
    for path in files:
        parts = path.split("/")
        is_too_long = len(path.encode(errors="surrogateescape")) > _LONGEST_FILE_NAME
        if "\0" in path or is_too_long or {"", ".", ".."} & set(parts):
            raise WireError("it names a file outside the state folder")
        if any("/".join(parts[:depth]) in files for depth in range(1, len(parts))):
            raise WireError("it has a file and a folder of one name")


def _damaged(how: str) -> BackupError:
    return BackupError(Problem(f"is damaged: {how}", _ANOTHER_COPY))
