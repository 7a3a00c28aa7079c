"""The TXT record of `_srpl-tls._tcp` (draft 2.2), in a form that all three implementations read."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from otbr_srpl.replication.dialect import APPLE, APPLE_ZONE, DRAFT, EXTENSIONS_VERSION, NATIVE, Dialect
from otbr_srpl.replication.identity import Scope
from otbr_srpl.replication.secret import Secret
from otbr_srpl.wire.name import Name

SERVICE_TYPE = "_srpl-tls._tcp"

_HEX = re.compile(rb"[0-9a-fA-F]{1,16}")
_LONGEST_STRING = 255


class AdvertError(ValueError):
    """The TXT record is not one that we can replicate with."""


class Advert(NamedTuple):
    scope: Scope
    partner_id: int
    dataset_id: int | None
    join: bool
    dialect: Dialect = NATIVE
    tag: bytes | None = None  # Shows which secret the router holds, so that others need not try.
    version: int = EXTENSIONS_VERSION  # Of our extensions; 0 for another implementation.
    plain_tag: bytes | None = None  # Of the secret's plain text, where its file holds it in another form.

    @classmethod
    def from_txt(cls, txt: Mapping[str, bytes | None]) -> Advert:
        if "server-id" in txt and "pid" not in txt:
            raise AdvertError("it speaks a version of Apple's protocol from before 2023")
        domain = txt.get("dn") or txt.get("domain")  # The draft's 2.1.3 has the second.
        partner_id, extended_pan_id = _number(txt, "pid"), _number(txt, "xpanid")
        if not domain or partner_id is None:
            raise AdvertError("its TXT record lacks dn or pid")
        try:
            zone = Name.from_text(domain.decode("utf-8", "surrogateescape"))
        except ValueError:
            raise AdvertError("its dn is not a domain name") from None
        is_apple = "xpanid" in txt and "join" not in txt
        dialect, version = DRAFT, 0
        if "ext" in txt:
            dialect, version = NATIVE, _version(txt["ext"] or b"")
        elif is_apple:
            dialect = APPLE
        return cls(
            scope=Scope(zone, None if extended_pan_id is None else extended_pan_id.to_bytes(8)),
            partner_id=partner_id,
            dataset_id=_number(txt, "did"),
            join=is_apple or (txt.get("join") or b"").lower() == b"yes",
            dialect=dialect,
            tag=txt.get("auth"),
            version=version,
            plain_tag=txt.get("auth2"),
        )

    def to_txt(self, apple: bool) -> list[bytes]:
        zone, extended_pan_id = self.scope
        domain = str(zone)
        if zone == APPLE_ZONE and extended_pan_id is not None:
            # Apple compares the bytes and the others do not, so the case invites it or keeps it away.
            domain = str(APPLE_ZONE) if apple else str(APPLE_ZONE).capitalize()
        strings = [
            f"dn={domain}",
            f"did={self.dataset_id:016x}",
            f"pid={self.partner_id:016x}",
            f"join={'yes' if self.join else 'no'}",
            f"ext={EXTENSIONS_VERSION}",
        ]
        if extended_pan_id is not None:  # Apple compares the text, and writes no leading zeros.
            strings.append(f"xpanid={int.from_bytes(extended_pan_id):x}")
        if apple:
            strings.append("priority=0")
        txt = [string.encode()[:_LONGEST_STRING] for string in strings]
        if self.tag:
            txt.append(b"auth=" + self.tag)
        if self.plain_tag:
            txt.append(b"auth2=" + self.plain_tag)
        return txt

    def tagged(self, secret: Secret | None) -> Advert:
        plain = secret.plain if secret and secret.plain is not secret else None
        return self._replace(tag=self.expected_tag(secret), plain_tag=self.expected_tag(plain))

    def shows(self, secret: Secret | None) -> bool:
        """Whether its router holds `secret`, in any form; or, like us, none."""
        if secret is None:
            return self.tag is None
        return any(self.expected_tag(form) in (self.tag, self.plain_tag) for form in secret.forms)

    def expected_tag(self, secret: Secret | None) -> bytes | None:
        if secret is None:
            return None
        zone, extended_pan_id = self.scope
        proof = secret.prove(b"advert", zone.key, extended_pan_id or b"", self.partner_id.to_bytes(8))
        return proof[:8].hex().encode()


def _version(text: bytes) -> int:
    return max(1, int(text)) if text.isdigit() else 1


def _number(txt: Mapping[str, bytes | None], key: str) -> int | None:
    if key not in txt:
        return None
    value = txt[key] or b""
    if not _HEX.fullmatch(value):
        raise AdvertError(f"its {key} is not a hexadecimal number of 64 bits")
    return int(value, 16)
