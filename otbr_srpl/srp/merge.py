"""Merging two routers' copies of a claim.

The merge is a union in which the higher rank of an entry and the lower seniority win, so routers that have
heard the same agree. Ranks given in one epoch are in the order of time. Those given in different epochs may
not be; where ages prove that, the later entry's rank is raised, which spreads like any other change. A
raised entry names the one that it passed, which never passes it again: routers whose ages disagree would
otherwise take turns for ever.
"""

from collections.abc import Sequence

from otbr_srpl.srp.claim import NO_SENIORITY, Claim, Entry, Kind
from otbr_srpl.srp.timeline import NEVER, Stamp

_MARGIN = 0.02  # Ages closer than this prove nothing,
_DRIFT = 1e-4  # and crystals disagree by this much of the age.
_HEARSAY_MARGIN = 2.0  # The age of a partner's entry is too low by its time on the wire.
_WORTH_CORRECTING = 1.0


def union(ours: Claim, theirs: Claim, now: float) -> list[Entry]:
    """The entries of both, newest first, not yet pruned."""
    merged = {entry.wire: entry for entry in ours.entries}
    new = {entry.wire for entry in theirs.entries if entry.wire not in merged}
    only_ours = merged.keys() - {entry.wire for entry in theirs.entries}
    for entry in theirs.entries:
        known = merged.get(entry.wire)
        merged[entry.wire] = _combine(known, entry) if known else entry
    if new:
        for side, others in ((ours, theirs), (theirs, ours)):
            floor, passed = None, NEVER
            for wire in (entry.wire for entry in side.entries):
                entry = merged[wire]
                for other in (merged[each.wire] for each in others.entries):
                    meet = (wire in new) != (other.wire in new)
                    strangers = meet and (wire in only_ours or other.wire in only_ours)
                    if (
                        meet
                        and other.order > entry.order
                        and _later(entry, other, side is ours, strangers, now)
                    ):
                        floor = other.rank if floor is None else max(floor, other.rank)
                        passed = other.stamp
                if floor is not None:  # What followed a raised entry on its own side still follows it.
                    floor = max(entry.rank, floor + 1)
                    known_before = passed.epoch == entry.stamp.epoch or _covers(entry.after, passed)
                    merged[wire] = entry._replace(rank=floor, after=entry.after if known_before else passed)
    return sorted(merged.values(), key=lambda entry: entry.order, reverse=True)


def _combine(ours: Entry, theirs: Entry) -> Entry:
    if ours.stamp != theirs.stamp:  # Two registrars took the same bytes, or one took them twice.
        return theirs if (theirs.rank, theirs.stamp) > (ours.rank, ours.stamp) else ours
    if ours.in_doubt and (not theirs.in_doubt or theirs.received < ours.received - _WORTH_CORRECTING):
        ours = ours._replace(received=theirs.received, in_doubt=theirs.in_doubt)
    return ours._replace(rank=theirs.rank, after=theirs.after) if theirs.rank > ours.rank else ours


def _later(entry: Entry, other: Entry, is_ours: bool, strangers: bool, now: float) -> bool:
    """Whether `entry` must follow `other`. `strangers`: no router has yet put the two in order."""
    if entry.stamp.epoch == other.stamp.epoch:
        return strangers and entry.stamp.time > other.stamp.time
    if _covers(other.after, entry.stamp):
        return False
    if _covers(entry.after, other.stamp):
        return True
    if entry.in_doubt:
        return False
    if other.in_doubt and strangers:
        return True
    # Time on the wire makes a partner's entry look younger, never older. So only the holder of the later
    # entry can be sure.
    received = entry.received - _HEARSAY_MARGIN * entry.replicated
    return is_ours and _clearly_before(other.received, received, now)


def _covers(after: Stamp, stamp: Stamp) -> bool:
    return after.epoch == stamp.epoch and after.time >= stamp.time


def _clearly_before(first: float, second: float, now: float) -> bool:
    return first + _MARGIN + _DRIFT * (now - first) < second


def tenure(entries: Sequence[Entry], copies: Sequence[Claim], now: float) -> tuple[int, float]:
    """The seniority and `since` of the claim with `entries`, which was merged from `copies`."""
    updates = [entry for entry in entries if entry.kind is Kind.UPDATE and not entry.releases]
    if not updates:
        return NO_SENIORITY, now
    if entries[0].releases:  # A tenure from before the name was freed does not count.
        copies = [copy for copy in copies if copy.entries and copy.entries[0].wire == entries[0].wire]
    copies = [copy for copy in copies if copy.seniority != NO_SENIORITY]
    copies = [copy for copy in copies if copy.key_expires > now] or copies
    if not copies:
        return updates[0].stamp.time, updates[0].received
    return min(copy.seniority for copy in copies), min(copy.since for copy in copies)


def outrank(theirs: Claim, rivals: Sequence[Claim], now: float) -> Claim:
    """`theirs`, made senior to the `rivals` that it is clearly older than: epochs may count differently."""
    for rival in rivals:
        if theirs.precedence > rival.precedence and _clearly_before(theirs.since, rival.since, now):
            theirs = theirs._replace(seniority=rival.seniority - 1)
    return theirs
