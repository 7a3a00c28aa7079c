"""This node's addresses and its frame counter, which must never repeat under one extended address.

The file holds a counter value that has not been used yet. The node uses only values below what is on
disk, and reserves the next block long before it needs it. If that fails, or the file is lost, the node
takes a new random address instead: the address is part of every nonce.
"""

from __future__ import annotations

import hashlib
import json
import logging
import secrets
from dataclasses import dataclass, field
from pathlib import Path

from otbr_srpl.thread.dataset import Dataset

log = logging.getLogger(__name__)

FILE_NAME = "rcp.json"
FORMAT = 1
RESERVE = 16384  # Counter values for each write to the disk.

_MARGIN = 16  # More than one event can use.
_LAST_COUNTER = 0xFFFFFFFE


def _random_address() -> bytes:
    address = secrets.token_bytes(8)
    return bytes([address[0] & 0xFC | 0x02]) + address[1:]  # Locally administered, and not a group.


@dataclass(slots=True)
class Identity:
    extended_address: bytes = field(default_factory=_random_address)
    interface_id: bytes = field(default_factory=_random_address)  # Of the mesh-local EID.
    counter: int = 0  # The next one to use. It serves MAC and MLE, under every key.
    limit: int = field(default_factory=lambda: RESERVE)

    def take(self) -> int:
        assert self.counter < self.limit
        self.counter += 1
        return self.counter - 1

    @property
    def exhausted(self) -> bool:
        return self.limit - self.counter < _MARGIN

    @property
    def wanted_limit(self) -> int:
        """What the disk should hold now."""
        if self.limit - self.counter > RESERVE // 2:
            return self.limit
        return min(self.limit + RESERVE, _LAST_COUNTER)

    def reserved(self, record: Record) -> None:
        """`record` is on disk."""
        if record.extended_address == self.extended_address:
            self.limit = record.counter

    def renew(self) -> None:
        self.extended_address, self.counter, self.limit = _random_address(), 0, RESERVE


def fingerprint(dataset: Dataset) -> bytes:
    """Tells network keys apart without revealing them."""
    return hashlib.sha256(b"otbr-srpl network key" + (dataset.network_key or b"")).digest()[:8]


@dataclass(frozen=True, slots=True)
class Record:
    """The contents of the file."""

    eui64: bytes  # A copy of the state folder must not give a second dongle the same address.
    extended_address: bytes
    interface_id: bytes
    counter: int
    parent: bytes  # The last one's extended address, or nothing.
    network: bytes  # The fingerprint of the key that the next two belong to.
    key_sequence: int
    pending: Dataset | None

    def identity(self) -> Identity:
        """The identity to go on with, once a further block of counter values is reserved."""
        return Identity(self.extended_address, self.interface_id, self.counter, limit=self.counter)

    def to_wire(self) -> bytes:
        return json.dumps(
            {
                "format": FORMAT,
                "eui64": self.eui64.hex(),
                "extended_address": self.extended_address.hex(),
                "interface_id": self.interface_id.hex(),
                "counter": self.counter,
                "parent": self.parent.hex(),
                "network": self.network.hex(),
                "key_sequence": self.key_sequence,
                "pending_dataset": self.pending.to_wire().hex() if self.pending else None,
            }
        ).encode()

    @classmethod
    def read(cls, path: Path) -> Record | None:
        """None if there is nothing usable, which costs no more than a new address. This blocks."""
        try:
            fields = json.loads(path.read_bytes())
            if fields["format"] != FORMAT:
                raise ValueError
            names = "eui64", "extended_address", "interface_id", "parent", "network"
            eui64, address, interface_id, parent, network = (bytes.fromhex(fields[name]) for name in names)
            numbers = counter, sequence = fields["counter"], fields["key_sequence"]
            if any(type(number) is not int or not 0 <= number <= 0xFFFFFFFF for number in numbers):
                raise ValueError
            if len(address) != 8 or len(interface_id) != 8:
                raise ValueError
            text = fields["pending_dataset"]
            pending = Dataset.from_wire(bytes.fromhex(text)) if text else None
            if pending:
                pending.as_active().check_joinable()
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            log.warning("%s cannot be read; this router takes a new address on the Thread mesh", path)
            return None
        return cls(
            eui64=eui64,
            extended_address=address,
            interface_id=interface_id,
            counter=counter,
            parent=parent,
            network=network,
            key_sequence=sequence,
            pending=pending,
        )
