"""Replication."""

import shlex
from collections.abc import Iterator

from otbr_srpl.doctor.finding import Finding, Status, from_problem
from otbr_srpl.replication.dialect import NATIVE
from otbr_srpl.replication.report import PartnerStatus, ReplicationStatus
from otbr_srpl.system.text import counted


def check_partners(status: Status) -> Iterator[Finding]:
    replication: ReplicationStatus = status["replication"]
    partners = replication["partners"]
    if not replication["enabled"]:
        yield Finding("partners", "note", "replication is off", "set [replication] enabled = true")
        return
    if replication["problem"] and not _is_a_partners(replication["problem"], partners):
        yield from_problem("partners", "warn", replication["problem"])
    if secret_problem := replication.get("secret_problem"):
        yield from_problem("partners", "warn", secret_problem)
    if replication["state"] != "routine":
        yield Finding("partners", "note", "still looking for partners", "wait a few seconds")
    elif not partners:
        remedy = "to survive this router's failure, run otbr-srpl on a second one on the same LAN and mesh"
        yield Finding("partners", "note", f"no partner in {status['zone']}", remedy)
    for partner in partners:
        yield _partner(partner, replication["dataset_id"])
        if partner["state"] == "routine":
            yield from _doubts(partner, replication)
    if apple := replication["apple_routers"]:
        detail = (
            f"this mesh has {counted(len(apple), 'Apple router')}, which this one does not replicate with"
        )
        remedy = "to try it, set [replication] apple = true; no Apple device has been tested"
        yield Finding("partners", "warn", detail, remedy)


def _is_a_partners(problem: str, partners: list[PartnerStatus]) -> bool:
    """That partner's own finding says it."""
    return any(f"{each['name']}: {each['problem']}" in problem for each in partners)


def _doubts(partner: PartnerStatus, replication: ReplicationStatus) -> Iterator[Finding]:
    """The status of a service of an earlier version lacks these keys."""
    name = partner["name"]
    if partner.get("same_extended_address"):
        detail = f"otbr-agent has the same extended address here and on {name}, so the mesh confuses the two"
        remedy = "on the copy, run `otbr-srpl leave` and then `otbr-srpl join`"
        yield Finding("partners", "fail", detail, remedy)
    if partner.get("trusted") is False:
        yield _untrusted(partner, replication)
    if partner.get("trusts_us") is False:
        detail = f"{name} does not trust this router: it takes no aliases or `forget` from here"
        yield Finding("partners", "warn", detail, f"run `otbr-srpl trust {replication['name']}` there")


def _untrusted(partner: PartnerStatus, replication: ReplicationStatus) -> Finding:
    name = partner["name"]
    accept = f"if it is yours, run `otbr-srpl trust {shlex.quote(name)}`"
    if partner["id"] == replication["id"]:
        detail = f"the router at {partner['address']} has this router's identity, and has proved nothing"
        return Finding("partners", "warn", detail, "if it is a copy of this one, upgrade it")
    detail = f"{name} is not trusted: it has not proved that it is on this mesh"
    if partner["dialect"] != NATIVE.name:  # It has nothing but registrations and removals to give.
        return Finding("partners", "note", f"{detail}, so devices' removals are not taken from it", accept)
    return Finding("partners", "warn", f"{detail}, so only devices' registrations are exchanged", accept)


def _partner(partner: PartnerStatus, dataset_id: str | None) -> Finding:
    who = f"{partner['name']} at {partner['address']}"
    if partner["state"] != "routine":
        remedy = "check that it runs, that its TLS port is open, and that [replication] secret is the same"
        return Finding("partners", "warn", f"{who}: {partner['problem'] or partner['state']}", remedy)
    if partner["dataset_id"] not in (None, dataset_id):
        detail = f"{who} is in the group {partner['dataset_id']}, and this router in {dataset_id}"
        return Finding("partners", "warn", detail, "wait for them to merge; if it stays, restart one")
    return Finding("partners", "ok", f"{who} is synchronised")
