"""Datasets as named fields: the JSON of otbr-agent's REST API, and the listing of `ot-ctl dataset active`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from ipaddress import IPv6Network

from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import CHANNELS, HOW_TO_GET, Dataset, DatasetError, Tlv
from otbr_srpl.thread.paste.hexes import plain

Fields = dict[str, str]

_WAKE_UP_CHANNEL = 74
# Each flag's name in JSON, its letter in a listing, and its bit. In the TLV, some are set for "off".
_POLICY_FLAGS = (
    ("obtainnetworkkey", "o", 0x8000),
    ("nativecommissioning", "n", 0x4000),
    ("routers", "r", 0x2000),
    ("externalcommissioning", "c", 0x1000),
    ("commercialcommissioning", "C", 0x0400),
    ("autonomousenrollment", "e", 0x0200),
    ("networkkeyprovisioning", "p", 0x0100),
    ("toblelink", None, 0x0080),
    ("nonccmrouters", "R", 0x0040),
)
_POLICY_ALL_OFF = 0x0778  # With the reserved bits.
_TOBLE_LINK = 0x0080  # A listing leaves it out, and OpenThread has it on.

# A quoted name has a JSON value. Otherwise the value is the rest of the line.
_FIELD = re.compile(
    r'"(\w{1,32})"\s*:\s*("(?:[^"\\\n]|\\.){0,128}"|[\w.]{0,32})'
    r"|^[^\S\n]*([A-Za-z][\w -]{0,31}):[^\S\n]*(?=(.{0,128}))",
    re.MULTILINE,
)
_STRAIGHT_QUOTES = str.maketrans("“”„", '"""')
# A listing's titles, wherever they stand: after a mail's `>` or a log's time, in a table, or all on one line.
_TITLE = re.compile(
    r"((?:Active|Pending)\sTimestamp|Wake.up\sChannel|Channel(?:\sMask)?|Delay|(?:Ext\s)?PAN\sID"
    r"|Mesh\sLocal\sPrefix|Network\s(?:Key|Name)|PSKc|Security\sPolicy)(?:[*`]|[^\S\n\t]){0,32}[:|\t][*`]{0,2}"
)
_AFTER_VALUE = re.compile(r" (?:#|Done\b).*")
_MARKUP = " \t*`|"


def datasets(text: str) -> list[Dataset]:
    """Raises `DatasetError` if `text` gives a network key by name, but not the rest."""
    records = _records(text) or _records(_relisted(text))
    return [_dataset(fields) for fields in records]


def _relisted(text: str) -> str:
    """With each of a listing's fields on a line of its own, as `ot-ctl` has them."""
    lines = _TITLE.sub(r"\n\1:", text).split("\n")
    return "\n".join(line.rstrip(_MARKUP).replace("`", "") for line in lines)


def _records(text: str) -> list[Fields]:
    """Those that have a network key."""
    records: list[Fields] = [{}]
    for match in _FIELD.finditer(plain(text).translate(_STRAIGHT_QUOTES)):
        name = re.sub("[^a-z]", "", (match[1] or match[3]).lower())
        if match[2] == "null":
            continue
        if name in records[-1] and name in _READERS:
            records.append({})
        records[-1][name] = _network_name(match, text) if name == "networkname" else _value(match)
    return [fields for fields in records if "networkkey" in fields]


def _value(match: re.Match[str]) -> str:
    return match[2] if match[1] else _AFTER_VALUE.sub("", match[4]).strip(_MARKUP)


def _network_name(match: re.Match[str], text: str) -> str:
    """Letter for letter. But where a page has changed the spaces before the name, it has those in it too."""
    start, end = match.span(2 if match[1] else 4)
    name = text[start:end]
    if not text[match.start() : start].isascii():
        name = re.sub(r"\s", " ", name)
    return f'"{name[1:-1]}"' if match[1] and match[2].startswith('"') else name.strip()


def _dataset(fields: Fields) -> Dataset:
    if "redacted" in fields["networkkey"].lower():
        raise DatasetError(Problem("this listing leaves out the network key", HOW_TO_GET))
    tlvs: dict[int, bytes] = {}
    for name, (kind, reader) in _READERS.items():
        if name in fields:
            try:
                tlvs[kind] = reader(_unquoted(fields[name]), fields)
            except (ValueError, KeyError, OverflowError):
                raise DatasetError(
                    Problem(f"the dataset's field {name} cannot be read", HOW_TO_GET)
                ) from None
    dataset = Dataset(tlvs)
    if dataset.missing:
        cause = f"this lists some fields of a dataset, but no {', '.join(dataset.missing)}"
        rest = "and so does `curl -H 'Accept: text/plain' http://ROUTER:8081/node/dataset/active`"
        raise DatasetError(Problem(cause, f"{HOW_TO_GET}, {rest}"))
    return dataset


def _unquoted(value: str) -> str:
    return str(json.loads(value)) if len(value) > 1 and value[0] == value[-1] == '"' else value


def _number(value: str) -> int:
    value = _unquoted(value).removesuffix(".0")
    return int(value, 16 if value.lower().startswith("0x") else 10)


def _bytes(value: str, _: Fields) -> bytes:
    return bytes.fromhex(value.removeprefix("0x"))


def _timestamp(value: str, fields: Fields) -> bytes:
    if value:
        return (_number(value) << 16).to_bytes(8)
    seconds, ticks = _number(fields["seconds"]), _number(fields.get("ticks", "0"))
    return (seconds << 16 | ticks << 1 | (fields.get("authoritative") == "true")).to_bytes(8)


def _channel(value: str, _: Fields) -> bytes:
    return b"\0" + _number(value).to_bytes(2)  # On page 0.


def _channel_mask(value: str, _: Fields) -> bytes:
    """One entry, for page 0, in which channel 0 is the highest bit."""
    channels = [channel for channel in CHANNELS if _number(value) >> channel & 1]
    return b"\0\4" + sum(1 << (31 - channel) for channel in channels).to_bytes(4)


def _security_policy(value: str, fields: Fields) -> bytes:
    if value:  # The key rotation time, the letters, and the least version that may route.
        listed = re.fullmatch(r"(\d+) +([a-zA-Z]*) *([0-7]?)", value)
        if listed is None:
            raise ValueError
        hours = int(listed[1])
        flags = sum(bit for _, letter, bit in _POLICY_FLAGS if letter and letter in listed[2])
        flags |= _TOBLE_LINK | int(listed[3] or 0)
    else:
        hours = _number(fields["rotationtime"])
        flags = sum(bit for name, _, bit in _POLICY_FLAGS if fields.get(name) == "true")
    return hours.to_bytes(2) + (_POLICY_ALL_OFF ^ flags).to_bytes(2)


_READERS: dict[str, tuple[int, Callable[[str, Fields], bytes]]] = {
    "pendingtimestamp": (Tlv.PENDING_TIMESTAMP, _timestamp),
    "activetimestamp": (Tlv.ACTIVE_TIMESTAMP, _timestamp),
    "channel": (Tlv.CHANNEL, _channel),
    "wakeupchannel": (_WAKE_UP_CHANNEL, _channel),
    "channelmask": (Tlv.CHANNEL_MASK, _channel_mask),
    "extpanid": (Tlv.EXTENDED_PAN_ID, _bytes),
    "meshlocalprefix": (
        Tlv.MESH_LOCAL_PREFIX,
        lambda value, _: IPv6Network(value).network_address.packed[:8],
    ),
    "networkkey": (Tlv.NETWORK_KEY, _bytes),
    "networkname": (Tlv.NETWORK_NAME, lambda value, _: value.rstrip("\0").encode()),
    "panid": (Tlv.PAN_ID, lambda value, _: _number(value).to_bytes(2)),
    "pskc": (Tlv.PSKC, _bytes),
    "securitypolicy": (Tlv.SECURITY_POLICY, _security_policy),
}
