"""The store's SQLite file. Every call blocks on the disk."""

import contextlib
import errno
import itertools
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from otbr_srpl.srp import _wal
from otbr_srpl.srp._contents import (
    SEAL_BITS,
    Contents,
    Row,
    copy_crc,
    salvage,
    seal,
    sound_row,
    sound_settings,
)
from otbr_srpl.system.files import sync_folder

__all__ = ["FORMAT", "Batch", "DamagedError", "Database", "Row", "StoreError"]

FORMAT = 1  # A later one must differ from each before it in two bits or more: 2, 4, 7, 8.

_MAGIC = b"SQLite format 3\0"
_SCHEMA_COOKIE = slice(40, 44)
_USER_VERSION = slice(60, 64)
_HEADER_SIZE = 100
_PAGE_SIZE = 4096
# What the header may hold at each offset. With anything else SQLite can refuse to write for good.
_HEADER_FIELDS = {
    18: (b"\1\1", b"\2\2"),  # The versions for writing and reading.
    20: (bytes([0, 64, 32, 32]),),  # Reserved space, and the payload fractions.
    52: (bytes(4),),  # No auto-vacuum,
    64: (bytes(4),),  # and no incremental one.
}
_SNAPSHOT_TRIES = 50
_FIRST_COLUMNS = 5  # Of `claims`, in release 0.1.
_SUFFIXES = ("-wal", "-shm", "")
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)
_SCHEMA = f"""
BEGIN;
CREATE TABLE claims (
    id INTEGER PRIMARY KEY, boot INTEGER NOT NULL, written REAL NOT NULL,
    crc INTEGER NOT NULL, claim BLOB NOT NULL
);
CREATE TABLE settings (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# Earlier releases pass over all this, and the triggers keep them from leaving a stale copy.
_SAFEGUARDS = (
    """CREATE TABLE IF NOT EXISTS copies (
    key TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL) WITHOUT ROWID""",
    *(
        f"CREATE TRIGGER IF NOT EXISTS on_{event.lower()} AFTER {event} ON settings"
        f" BEGIN DELETE FROM copies WHERE key = {row}.key; END"
        for event, row in (("INSERT", "new"), ("UPDATE", "old"), ("DELETE", "old"))
    ),
    f"UPDATE claims SET seal = seal(id, boot, written, crc) WHERE seal >> {SEAL_BITS} IS NOT crc",
    "INSERT OR IGNORE INTO copies SELECT key, value, copy_crc(key, value) FROM settings",
)
# Unlike REPLACE, this overwrites a row where it lies, and so touches one page.
_PUT_CLAIM = """
INSERT INTO claims (id, boot, written, claim, crc, seal) VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
SET boot = excluded.boot, written = excluded.written, claim = excluded.claim, crc = excluded.crc,
    seal = excluded.seal
"""


class StoreError(Exception):
    """The store cannot be used, and the user must decide what to do. The message says why."""


class DamagedError(Exception):
    """The file is not what was written."""


class Batch(NamedTuple):
    rows: Sequence[Row]
    deleted: Sequence[int]
    settings: Mapping[str, bytes | None]
    whole: bool  # It replaces all that the file holds.


class Database:
    """Failures are `DamagedError`, or else `OSError` or `sqlite3.Error` for a disk that may recover."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._successor = Path(f"{path}.successor")  # Whole, and about to take the file's place.
        self._connection: sqlite3.Connection | None = None
        self._is_safeguarded = False

    def check_header(self) -> bool:
        """Whether there is a file. SQLite does not see it: even reading may rewrite one of a newer format."""
        try:
            header = _read(self.path, _HEADER_SIZE)
        except FileNotFoundError:
            return False
        self._check_header(header)
        return True

    def read(self, take: Callable[[dict[str, bytes], Iterator[Row]], None]) -> None:
        """Give `take` the settings and the rows, if there is a file and all of it is sound."""
        if contents := self.load():
            if contents.damage:
                raise DamagedError(contents.damage)
            take(contents.settings, iter(contents.rows))

    def load(self) -> Contents | None:
        """All that is sound, or None if there is no file. It works on a read-only disk too."""
        if self._successor.exists():
            self._promote()
        return self._examine(ask_in_place=os.access(self.path, os.W_OK))

    def snapshot(self) -> Contents | None:
        """As `load`, at one commit of another process that may be writing. It changes and locks nothing."""
        return self._examine(ask_in_place=False)

    def write(self, batch: Batch) -> None:
        """One transaction, which is on the disk when this returns."""
        try:
            if self._connection is None:
                os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
                self._connection = self._connect(self.path)
                sync_folder(self.path.parent)
            if not self._is_safeguarded:
                _safeguard(self._connection)
                self._is_safeguarded = True
            _write(self._connection, batch)
        except BaseException:
            self.close()
            with _noticing_damage():
                raise

    def replace(self, batch: Batch) -> Path:
        """Put a new file in a damaged one's place, and say where that is kept. A power cut loses neither."""
        self.close()
        draft = Database(Path(f"{self.path}.new"))
        try:
            draft._remove()
            draft.write(batch)
            assert draft._connection
            draft._connection.execute(
                "PRAGMA wal_checkpoint(TRUNCATE)"
            )  # Unlike closing, it tells of failure.
            draft.close()
            draft.path.rename(self._successor)
        finally:
            draft._remove()
        sync_folder(self.path.parent)
        return self._promote()

    def set_aside(self) -> Path:
        """Rename the file and its log, keeping earlier damaged files too."""
        self.close()
        names = (Path(f"{self.path}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        for suffix in _SUFFIXES:
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{self.path}{suffix}", f"{aside}{suffix}")
        return aside

    def close(self) -> None:
        if self._connection is not None:
            with contextlib.suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None
        self._is_safeguarded = False

    def _remove(self) -> None:
        self.close()
        for suffix in _SUFFIXES:
            Path(f"{self.path}{suffix}").unlink(missing_ok=True)

    def _promote(self) -> Path:
        aside = self.set_aside()
        self._successor.rename(self.path)
        sync_folder(self.path.parent)
        return aside

    def _examine(self, ask_in_place: bool) -> Contents | None:
        try:
            main, log = self._read_files()
        except FileNotFoundError:
            return None
        size = int.from_bytes(main[16:18])
        size = size if size.bit_count() == 1 and size >= 512 else _PAGE_SIZE
        numbered = enumerate(range(0, len(main), size), 1)
        replay = _wal.replay(log, size, {number: main[start : start + size] for number, start in numbered})
        try:
            self._check_header(main[:_HEADER_SIZE])
            self._check_header(replay.pages.get(1, b"")[:_HEADER_SIZE])
            if replay.damaged or (replay.pages and not main):
                raise DamagedError("its write-ahead log is not what was written")
            if ask_in_place:
                with contextlib.suppress(OSError, sqlite3.Error):  # SQLite must write to recover its log.
                    self._connection = self._connect(self.path)
                    return _select(self._connection)
            self.close()
            return self._select_in_memory(replay.pages, size)
        except DamagedError as error:
            self.close()
            return salvage(replay.pages, size, str(error))

    def _read_files(self) -> tuple[bytes, bytes]:
        """While the log is not begun anew, its commits cover whatever is changing in the file itself."""
        log = Path(f"{self.path}-wal")
        for _ in range(_SNAPSHOT_TRIES):
            before = _read_if_there(log, _wal.HEADER_SIZE), self.path.stat().st_mtime_ns
            files = _read(self.path), _read_if_there(log)
            if before == (_read_if_there(log, _wal.HEADER_SIZE), self.path.stat().st_mtime_ns):
                return files
        raise OSError(errno.EBUSY, "it changes faster than it can be read")

    def _select_in_memory(self, pages: dict[int, bytes], size: int) -> Contents:
        if not pages:
            return Contents()
        if max(pages) > 2 * len(pages):
            raise DamagedError("pages are missing")
        image = bytearray().join(pages.get(number, bytes(size)) for number in range(1, max(pages) + 1))
        image[18:20] = b"\1\1"  # A database in memory has no log.
        with contextlib.closing(sqlite3.connect(":memory:")) as connection, _noticing_damage():
            connection.deserialize(image)
            is_new = not connection.execute("SELECT * FROM sqlite_master").fetchall() and len(pages) == 1
            return Contents() if is_new else _select(connection)

    def _check_header(self, header: bytes) -> None:
        if not header:
            return
        if not header.startswith(_MAGIC):
            raise DamagedError("it is not an SQLite file")
        version = int.from_bytes(header[_USER_VERSION])
        if version.bit_count() == 1 and not any(header[_SCHEMA_COOKIE]):  # Both are zero until a checkpoint.
            raise DamagedError("it has a format's number, and no schema")
        self._check_format(version)
        if not all(header.startswith(values, offset) for offset, values in _HEADER_FIELDS.items()):
            raise DamagedError("its header is not what was written")

    def _connect(self, path: Path) -> sqlite3.Connection:
        connection = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
        try:
            with _noticing_damage():
                version = connection.execute("PRAGMA user_version").fetchone()[0]
                self._check_format(version)
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = FULL")
                connection.execute("PRAGMA cache_size = -512")
                connection.execute("PRAGMA secure_delete = ON")  # So that no salvage finds a deleted row.
                if not version:
                    connection.executescript(_SCHEMA)
        except BaseException:
            connection.close()
            raise
        return connection

    def _check_format(self, version: int) -> None:
        if version and (version & 0xFFFFFFFF ^ FORMAT).bit_count() == 1:
            raise DamagedError("a bit of its format's number has flipped")
        if version > FORMAT:
            raise StoreError(
                f"{self.path} has format {version}, and this release knows only format {FORMAT};"
                " install a newer otbr-srpl, or move the file away to start empty"
            )


@contextlib.contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        # Python's own errors, which have no code, are about text that is not UTF-8.
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE:
            raise DamagedError(str(error)) from None
        raise
    except UnicodeDecodeError:
        raise DamagedError("its schema is not text") from None


def _read(path: Path, limit: int | None = None) -> bytes:
    """A sector that the card cannot read counts as zeros."""
    with open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size if limit is None else limit
        chunks = []
        for start in range(0, size, _PAGE_SIZE):
            length = min(_PAGE_SIZE, size - start)
            try:
                chunks.append(os.pread(file.fileno(), length, start))
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EBADMSG):
                    raise
                chunks.append(bytes(length))
    return b"".join(chunks)


def _read_if_there(path: Path, limit: int | None = None) -> bytes:
    try:
        return _read(path, limit)
    except FileNotFoundError:
        return b""


def _select(connection: sqlite3.Connection) -> Contents:
    """Raises `DamagedError` unless everything is sound."""
    with _noticing_damage():
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise DamagedError(" ".join(verdict.split()))
        records = connection.execute("SELECT key, value FROM settings").fetchall()
        is_safeguarded = _has_seals(connection)
        if is_safeguarded:
            records += connection.execute("SELECT key, value, crc FROM copies")
        settings, agree = sound_settings(records)
        if not agree:
            raise DamagedError("a setting differs from its copy")
        contents = Contents(settings)
        query = f"SELECT id, boot, written, crc, claim, {'seal' if is_safeguarded else 'NULL'} FROM claims"
        for row_id, *columns in connection.execute(query):
            if not (row := sound_row(row_id, columns)):
                raise DamagedError(f"row {row_id} has the wrong checksum")
            contents.rows.append(row)
        return contents


def _has_seals(connection: sqlite3.Connection) -> bool:
    return len(connection.execute("PRAGMA table_info(claims)").fetchall()) > _FIRST_COLUMNS


def _safeguard(connection: sqlite3.Connection) -> None:
    """Give seals and copies to what an earlier release wrote."""
    connection.create_function("seal", 4, seal)
    connection.create_function("copy_crc", 2, copy_crc)
    connection.execute("BEGIN IMMEDIATE")
    if not _has_seals(connection):
        connection.execute("ALTER TABLE claims ADD COLUMN seal INTEGER")
    for statement in _SAFEGUARDS:
        connection.execute(statement)
    connection.execute("COMMIT")


def _with_checksums(row: Row) -> tuple[object, ...]:
    crc = zlib.crc32(row.claim)
    return *row, crc, seal(row.id, row.boot, row.written, crc)


def _write(connection: sqlite3.Connection, batch: Batch) -> None:
    rows = [_with_checksums(row) for row in batch.rows]
    if len(rows) == 1 and not (batch.whole or batch.deleted or batch.settings):
        connection.execute(_PUT_CLAIM, rows[0])  # One statement is a transaction by itself.
        return
    connection.execute("BEGIN IMMEDIATE")
    if batch.whole:
        connection.execute("DELETE FROM claims")
        connection.execute("DELETE FROM settings")
    if batch.deleted:
        connection.executemany("DELETE FROM claims WHERE id = ?", [(each,) for each in batch.deleted])
    connection.executemany(_PUT_CLAIM, rows)
    for key, value in batch.settings.items():
        if value is None:
            connection.execute("DELETE FROM settings WHERE key = ?", (key,))
        else:
            connection.execute("REPLACE INTO settings VALUES (?, ?)", (key, value))
            connection.execute("REPLACE INTO copies VALUES (?, ?, ?)", (key, value, copy_crc(key, value)))
    connection.execute("COMMIT")
