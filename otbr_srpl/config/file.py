"""The configuration file as tables. It is TOML, but a table may come more than once."""

import re
import tomllib
from pathlib import Path

from otbr_srpl.system.files import read_bounded
from otbr_srpl.system.text import decode_text

MAX_SIZE = 4 << 20  # Room for `allowed_keys` of 20,000 hosts.

Document = dict[str, object]

_MAX_DEPTH = 64  # tomllib recurses into arrays, and takes quadratic time over a dotted key.

# Strings and comments come first, so that nothing inside them is taken for structure. An unclosed string
# matches too: searching on from inside it would take quadratic time.
_TOKEN = re.compile(
    r"""
      "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n] | \\. )*+ "?
    | ' [^'\n]*+ '?
    | \# [^\n]*+
    | ^ [ \t]*+ \[ [ \t]*+ (?P<table> [A-Za-z][\w-]*+ ) [ \t]*+ \]
    | (?P<mark> [][{}.\n] )
    | (?P<pasted> [\xa0\u1680\u2000-\u200f\u202a-\u202f\u205f\u2060\u2066-\u2069\u3000\ufeff]
               | ^ [ \t]*+ ```(?:toml)? [ \t]*+ $ )
    """,
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)

# What the lines that tomllib turns down most often lack. They are not repeated: one may hold a secret.
_ADVICE = (
    (r"\s*\[\w+\]\s*\w", "put the table's name on a line of its own, above the key"),
    (r"[^=]*=[\s\[]*[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes, as in key = "text"'),
    (r"[^=]*=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*(#|$)", "write true or false"),
    (r"\s*\w+\s*=\s*\d{1,3}([, ]\d{3})+\s*(#|$)", "write the number without separators"),
    (r"\s*(;|//)", "begin a comment with #"),
    (r"\s*\{", "this is no JSON file; write [table], and below it key = value"),
    (r"\s*\w+\s*=\s*\[?\s*[\w/:][^\"']*$", 'put text in quotes, as in key = "text"'),
    (r"\s*\w+\s*:", "write key = value"),
)


def read_document(path: Path) -> Document:
    """Raises `ValueError`."""
    try:
        data = read_bounded(path, MAX_SIZE)
        return _parse(decode_text(data))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(text: str) -> Document:
    text = _TOKEN.sub(_unpasted, text)
    rewritten, repeated = _allow_repeats(text)
    try:
        document: Document = tomllib.loads(rewritten)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}{_advice(text, error)}") from None
    except ValueError:  # Python reads no integer of more than 4,300 digits.
        raise ValueError("a number has too many digits") from None
    for name in repeated:
        document[name] = _merge(name, document[name])
    return document


def _unpasted(token: re.Match[str]) -> str:
    """Blank what comes along from a web page or another file: odd spaces, byte-order marks, code fences."""
    return " " if token["pasted"] else token[0]


def _allow_repeats(text: str) -> tuple[str, set[str]]:
    """`text` with each table that comes again, as in an appended snippet, made an array of tables."""
    headers: dict[str, list[re.Match[str]]] = {}
    depth = dots = 0
    for token in _TOKEN.finditer(text):
        mark = token["mark"]
        if token["table"] and depth == 0:
            headers.setdefault(token["table"], []).append(token)
        elif mark in ("[", "{"):
            depth += 1
        elif mark in ("]", "}"):
            depth = max(depth - 1, 0)
        elif mark == ".":
            dots += 1
        elif mark == "\n":
            dots = 0
        if max(depth, dots) > _MAX_DEPTH:
            line = text.count("\n", 0, token.start()) + 1
            raise ValueError(f"line {line} is nested too deeply; no setting holds more than a list")
    repeated = {name for name, found in headers.items() if len(found) > 1}
    pieces, position = [], 0
    for header in sorted((each for name in repeated for each in headers[name]), key=re.Match.start):
        pieces += [text[position : header.start()], f"[[{header['table']}]]"]
        position = header.end()
    return "".join(pieces) + text[position:], repeated


def _merge(name: str, occurrences: object) -> Document:
    assert isinstance(occurrences, list)
    merged: Document = {}
    for table in occurrences:
        for key, value in table.items():
            if key in merged and merged[key] != value:
                raise ValueError(f"[{name}] {key} is set twice, to different values; remove one")
            merged[key] = value
    return merged


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    if "overwrite a value" in str(error):
        return "; the key is set twice, so remove one"
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    for pattern, advice in _ADVICE:
        if re.match(pattern, lines[number - 1][:200]):
            return f"; {advice}"
    return ""
