"""The targets for a backup's file, and for the store's pages and log."""

import contextlib
import functools
import sqlite3
import zlib

from otbr_srpl.service._backup import archive, rebirth
from otbr_srpl.srp import _wal
from otbr_srpl.srp._contents import salvage
from otbr_srpl.srp.database import Database
from tests.fuzz.target import DATA

PAGE = 512  # SQLite's smallest, so that a few pages make an input.


@functools.cache
def _stored():
    return Database(DATA / "state-1/registry.sqlite3").snapshot()


def backups():
    """The members alone, since no mutation would get past the file's checksum, and one whole file."""
    stored = _stored()
    files = {"history.jsonl": b"{}\n", "folder/file": b""}
    full = archive.Backup(
        1.8e9, "0.1.0", files, stored.settings, stored.rows[:1], b"[srp]\n", b"secret", b"\5\0"
    )
    return [full.to_wire(), archive.Backup(0.0).to_wire(), archive.pack(full)]


def backup(data):
    for file in (data, archive.frame(data)):
        with contextlib.suppress(archive.BackupError):
            archive.unpack(file, lambda: "passphrase")
    parsed = archive.unpack(archive.frame(zlib.compress(data)), lambda: "passphrase")
    assert not any(name.startswith("/") or ".." in name.split("/") for name in parsed.files)
    assert archive.Backup.from_wire(parsed.to_wire()) == parsed
    rebirth.aged_store(parsed, 1.9e9)


def stores():
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"PRAGMA page_size = {PAGE}")
        database.execute("CREATE TABLE claims (id INTEGER PRIMARY KEY, boot, written, crc, claim)")
        database.execute("CREATE TABLE settings (key PRIMARY KEY, value) WITHOUT ROWID")
        for row in _stored().rows[:2]:
            values = row.id, row.boot, row.written, zlib.crc32(row.claim), row.claim
            database.execute("INSERT INTO claims VALUES (?, ?, ?, ?, ?)", values)
        database.executemany("INSERT INTO settings VALUES (?, ?)", _stored().settings.items())
        database.commit()
        image = database.serialize()
    frame = (2).to_bytes(4) * 2 + bytes(16) + image[PAGE : 2 * PAGE]
    return [image, bytes(_wal.HEADER_SIZE) + 2 * frame]


def store(data):
    """As the database's file, and as its log."""
    pages = {number: data[start : start + PAGE] for number, start in enumerate(range(0, len(data), PAGE), 1)}
    salvage(pages, PAGE, "damaged")
    salvage(_wal.replay(data, PAGE, pages).pages, PAGE, "damaged")
