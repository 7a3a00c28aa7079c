"""Domain names as sequences of raw labels."""

from __future__ import annotations

import struct
from collections.abc import Iterable

from otbr_srpl.wire.errors import WireError

MAX_LABEL = 63
MAX_NAME = 255


class Name:
    """An absolute name that keeps its case and compares without it.

    `wire` is the uncompressed wire form and `key` is that in lower case. Lowering the whole form is safe
    because a length byte is at most 63, below every ASCII letter. The constructor trusts its argument;
    bytes from outside go through `from_wire`.
    """

    __slots__ = ("key", "wire")

    def __init__(self, wire: bytes) -> None:
        self.wire = wire
        self.key = wire if wire.islower() else wire.lower()

    @classmethod
    def from_labels(cls, labels: Iterable[bytes]) -> Name:
        return ROOT.child(*labels)

    @classmethod
    def from_wire(cls, data: bytes) -> Name:
        """Read the uncompressed name at the start of `data`; `len(name.wire)` bytes belong to it."""
        position = 0
        while position < min(len(data), MAX_NAME):
            length = data[position]
            if length == 0:
                return cls(bytes(data[: position + 1]))
            if length > MAX_LABEL:
                raise WireError("a name is compressed where it must not be")
            position += length + 1
        raise WireError("a name is cut short or longer than 255 bytes")

    @classmethod
    def from_text(cls, text: str) -> Name:
        """Read what `str()` gives: UTF-8 with `\\.` and `\\DDD` escapes. The final dot is optional."""
        import dns.exception  # Loaded on first use, as in `codes.type_text`.
        import dns.name

        try:
            # Bytes, so that dnspython leaves UTF-8 alone instead of applying IDNA (RFC 6763 4.1.3).
            labels = dns.name.from_text(text.encode("utf-8", "surrogateescape")).labels
        except (dns.exception.DNSException, ValueError, struct.error) as error:
            raise WireError(f"{text!r} is not a domain name: {error}") from None
        return cls.from_labels(labels[:-1])

    @property
    def labels(self) -> tuple[bytes, ...]:
        """The labels, without the root."""
        wire, position, labels = self.wire, 0, []
        while length := wire[position]:
            labels.append(wire[position + 1 : position + 1 + length])
            position += length + 1
        return tuple(labels)

    @property
    def first(self) -> bytes:
        """The leftmost label."""
        return self.wire[1 : 1 + self.wire[0]]

    @property
    def parent(self) -> Name:
        """The name without its first label. The root is its own parent."""
        return Name(self.wire[self.wire[0] + 1 :]) if self.wire[0] else self

    def child(self, *labels: bytes) -> Name:
        """This name with `labels` in front of it."""
        prefix = b""
        for label in labels:
            if not 0 < len(label) <= MAX_LABEL:
                raise WireError(f"a label must have 1 to {MAX_LABEL} bytes, not {len(label)}")
            prefix += bytes([len(label)]) + label
        return _bounded(prefix + self.wire)

    def is_under(self, zone: Name) -> bool:
        """Whether this name is `zone` or lies below it."""
        key = self.key
        if not key.endswith(zone.key):
            return False
        start, position = len(key) - len(zone.key), 0
        while position < start:
            position += key[position] + 1
        return position == start

    def relative(self, zone: Name) -> tuple[bytes, ...]:
        """The labels in front of `zone`."""
        return self.rebase(zone, ROOT).labels

    def rebase(self, old: Name, new: Name) -> Name:
        """The same name with the suffix `old` replaced by `new`."""
        if not self.is_under(old):
            raise WireError(f"{self} is not under {old}")
        return _bounded(self.wire[: -len(old.wire)] + new.wire)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Name) and self.key == other.key

    def __lt__(self, other: Name) -> bool:
        return self.key < other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __str__(self) -> str:
        return "".join(label_text(label) + "." for label in self.labels) or "."

    def __repr__(self) -> str:
        return f"Name({str(self)!r})"


def _bounded(wire: bytes) -> Name:
    if len(wire) > MAX_NAME:
        raise WireError(f"a name is longer than {MAX_NAME} bytes")
    return Name(wire)


def bytes_text(data: bytes, special: str = "\\") -> str:
    """A stranger's bytes as text that is safe to print: what is not printable UTF-8 becomes `\\DDD`."""
    parts = []
    for character in data.decode("utf-8", "surrogateescape"):
        if character in special:
            parts.append("\\" + character)
        elif character.isprintable():
            parts.append(character)
        else:
            parts.extend(f"\\{byte:03d}" for byte in character.encode("utf-8", "surrogateescape"))
    return "".join(parts)


def label_text(label: bytes) -> str:
    """One label as it appears in `str(name)`."""
    return bytes_text(label, "\\.")


ROOT = Name(b"\x00")
LOCAL = Name.from_labels([b"local"])
DEFAULT_SERVICE_ARPA = Name.from_labels([b"default", b"service", b"arpa"])
