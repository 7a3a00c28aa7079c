"""Targets for what people paste, and for the history's file."""

import argparse
import contextlib
import json
import os
from pathlib import Path

from otbr_srpl.cli.since import seconds_ago
from otbr_srpl.history import aliases, file
from otbr_srpl.history.journal import Journal
from otbr_srpl.history.model import Departure, Event, Return
from otbr_srpl.reports import stored
from otbr_srpl.reports.hosts import departure_view
from otbr_srpl.system import matching
from otbr_srpl.thread.dataset import Dataset
from tests.fuzz.target import recorded

INSTANCES = "2906C908D115D362-000000000000002A._matter._tcp", "Desk lamp v1\\.2 ü._http._tcp"
HOME = [matching.Candidate("7A3F09C2D41B88E5", ("fd11:22::5", "192.0.2.7"), INSTANCES, "Kitchen lamp")]


def as_typed(data):
    """As Python gives a program its arguments."""
    return data.decode(errors="surrogateescape")


def paste(data):
    found = Dataset.from_text(as_typed(data))
    assert Dataset.from_wire(found.to_wire()) == found
    found.check_joinable()


def pastes():
    printed = recorded("ot-ctl-datasets")
    digits = printed["hex"].split()[0]
    texts = [
        *printed.values(),
        f"pi@pi:~ $ sudo ot-ctl dataset active -x\n{digits}\nDone\npi@pi:~ $ ",
        json.dumps({"tlv": digits, "NetworkKey": "00" * 16, "ActiveTimestamp": {"Seconds": 1}}),
        printed["listing"].replace(" ", "\xa0"),
        "> " + printed["listing"].replace(": ", "&nbsp;| `").replace("\n", "`<br>"),
        ", ".join(f"0x{byte:02x}" for byte in bytes.fromhex(digits)),
    ]
    return [text.encode() for text in texts]


def words(data):
    """One text as HOST, as ALIAS and as `--since`."""
    text = as_typed(data)
    assert matching.find(text, HOME, "home.thread.home.arpa.").found in ([], HOME)
    with contextlib.suppress(argparse.ArgumentTypeError):
        assert seconds_ago(text) >= 0
    try:
        alias = aliases.tidied(text)
    except ValueError:
        return
    assert len(alias.encode()) <= 4 * aliases.MAX_ALIAS


def typed_words():
    texts = [
        "kitchen lamp",
        "Sent Sigma1 msg to <000000000000002A, 1>",
        "Msg TX to 1:000000000000002A [D362] [UDP:[fd11:22::5%eth0]:5540]",
        "@1:2a fabric: 2906c908d115d362",
        r"+;eth0;IPv6;Desk\032lamp\032v1\.2\032\195\188;Web Site;local",
        "1h 30m ago",
        "yesterday 22:30",
        "2026-03-01 22:30+01:00",
    ]
    return [text.encode() for text in texts]


@contextlib.contextmanager
def in_a_file(data):
    with open(os.memfd_create("input"), "wb", buffering=0) as opened:
        opened.write(data)
        yield Path(f"/proc/self/fd/{opened.fileno()}")


def history(data):
    """Whatever is read back must also be fit to be shown."""
    with in_a_file(data) as path:
        journal = Journal(file.read(path))
    json.dumps(stored.events(journal), allow_nan=False)
    for departure in journal.departures.values():
        departure_view(departure, 1.8e9)
    journal.add(1.8e9, "refused", "lamp", "REFUSED")


def history_files():
    key = "0201030d" + "ab" * 64
    records = [
        Event(1, 1.7e9, "refused", "lamp", "REFUSED", 2, True),
        Event(2, 1.7e9, "leader", None, "pi2 leads the mesh"),
        Departure("lamp", "expired", 1.7e9, ("fd11:22::5",), INSTANCES, "fd11:22::5 (mesh)", False, key),
        Return("hall"),
    ]
    with in_a_file(b"") as path:
        file.append(path, records)
        return [path.read_bytes()]
