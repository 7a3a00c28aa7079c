"""The service's one entrance to mDNS."""

from __future__ import annotations

from otbr_srpl.mdns.found import FoundService

__all__ = ["FoundService"]
