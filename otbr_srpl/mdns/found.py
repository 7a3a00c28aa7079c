"""What browsing finds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from otbr_srpl.system.lan import Address


@dataclass(frozen=True, slots=True)
class FoundService:
    """A resolved service instance."""

    instance: bytes  # The instance label.
    port: int
    txt: dict[str, bytes | None]  # Keys in lower case; None for a key without `=`.
    addresses: tuple[tuple[Address, int], ...]  # Each with the index of the interface it was heard on.


def txt_attributes(strings: Iterable[bytes]) -> dict[str, bytes | None]:
    """The keys and values of a TXT record. Of a repeated key the first counts (RFC 6763 6.4)."""
    attributes: dict[str, bytes | None] = {}
    for string in strings:
        key, equals, value = string.partition(b"=")
        if key:
            attributes.setdefault(key.lower().decode("ascii", "replace"), value if equals else None)
    return attributes
