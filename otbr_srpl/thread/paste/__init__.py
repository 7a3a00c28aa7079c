"""Finding the dataset in what people paste: a terminal with its prompts, JSON, or a configuration file.

Nothing here knows what may surround a dataset. A complete one is recognised by its own structure, as hex
(`hexes`), as other `encodings` of its bytes, or as named `fields`. Every step takes linear time, and no
message quotes the paste.
"""

from __future__ import annotations

import html
import re
import unicodedata

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import HOW_TO_GET, MAX_TEXT, Dataset, DatasetError
from otbr_srpl.thread.paste import encodings, fields, hexes
from otbr_srpl.wire.name import bytes_text

MAX_LISTED = 10

# A terminal's colours and window titles, and what remains of UTF-16 and its byte-order mark read as UTF-8.
_INVISIBLE = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]|\x1b\][^\x07\x1b\n]*\x07|[\0\ufffd\udcfe\udcff]")
# A no-break space that was saved as UTF-8 and read as Latin-1, or the other way round.
_MISREAD_SPACE = re.compile("\xc2\xa0|\udca0")
_HTML = re.compile(r"&(?:nbsp|ensp|emsp|thinsp|quot|#[0-9]{2,5}|#x[0-9a-fA-F]{2,4});|<br ?/?>")
_CLI_ERROR = re.compile(r"\bError \d{1,3}: (\w{1,32})")


def read(text: str) -> Dataset:
    """The one dataset in `text`, which may be incomplete. Raises `DatasetError`."""
    if len(text) > MAX_TEXT:
        cause = f"the text is longer than {MAX_TEXT:,} characters, and a dataset has at most 508 hex digits"
        raise DatasetError(Problem(cause, "paste only the part that holds it"))
    text = _visible(text)
    runs = hexes.runs(text)
    if found := hexes.complete_datasets(runs + encodings.runs(hexes.plain(text))) or fields.datasets(text):
        return _the_one(found)
    if problem := _tool_error(hexes.plain(text)):
        raise DatasetError(problem)
    return hexes.best_guess(text, runs)


def _visible(text: str) -> str:
    text = _MISREAD_SPACE.sub("\xa0", text)
    text = _HTML.sub(lambda mark: "\n" if mark[0].startswith("<") else html.unescape(mark[0]), text)
    text = "\n".join(_INVISIBLE.sub("", text).splitlines())
    return "".join(character for character in text if unicodedata.category(character) != "Cf")


def _the_one(found: list[Dataset]) -> Dataset:
    active = [dataset for dataset in found if dataset.pending_timestamp is None]
    different = list(dict.fromkeys(active or found))
    if len(different) == 1:
        return different[0]
    names = [f'"{bytes_text(each.network_name or b"")}" on channel {each.channel}' for each in different]
    listed = ", ".join(names[:MAX_LISTED]) + (" and more" if len(names) > MAX_LISTED else "")
    raise DatasetError(Problem(f"there are {len(names)} different datasets here: {listed}", "paste only one"))


def _tool_error(text: str) -> Problem | None:
    """What `ot-ctl` or the shell said instead of printing a dataset."""
    if error := _CLI_ERROR.search(text):
        if error[1] == "NotFound":
            cause = "this is ot-ctl's error NotFound: the router that it asked has no such dataset"
            return Problem(cause, "run `ot-ctl dataset active -x` on a router that is on the Thread network")
        if error[1] in ("InvalidCommand", "InvalidArgs"):
            return Problem(
                f"this is ot-ctl's error {error[1]}: it did not understand the command", HOW_TO_GET
            )
        return Problem(f"this is ot-ctl's error {error[1]}, not a dataset", HOW_TO_GET)
    if "connect session failed: Permission denied" in text:
        return Problem("this is ot-ctl's error: it may not open otbr-agent's socket", "run it with sudo")
    if "connect session failed" in text:
        remedy = "start the agent, or run ot-ctl where it runs, as with `docker exec otbr ot-ctl`"
        return Problem("this is ot-ctl's error: it finds no running otbr-agent", remedy)
    if re.search(r"ot-ctl: (command )?not found|command not found: ot-ctl", text):
        return Problem("this is the shell's error: that machine has no ot-ctl", "run it on a border router")
    return None
