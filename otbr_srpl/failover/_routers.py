"""Who the other border routers are: one watch for each, whatever its name and RLOC16 are today.

A partner is known by its identity. A router that does not run the service is known by the link-local address
from which it advertises the mesh's prefix, which is also all that LAN hosts know of it. Its `_meshcop._udp`
service gives its name, and the extended address by which its RLOC16 is found.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address, IPv6Network

from otbr_srpl.failover._states import Verdict
from otbr_srpl.failover.memory import KnownRouter
from otbr_srpl.failover.model import MeshView, Partner
from otbr_srpl.failover.watch import FORMER_ADDRESS, Watch, is_link_local
from otbr_srpl.system._router_id import router_id
from otbr_srpl.system.text import printable
from otbr_srpl.thread.otbr._inquiry import AdvertisedPrefix

BORDER_AGENT_TYPE = "_meshcop._udp"

_MOST_FOREIGN = 8  # Any host can send advertisements, and each such router is probed.
_LONGEST_TEXT = 63
_ADVERTISED_WITHIN = 15.0  # From a route's arrival in Network Data until we have read its advertisement.


@dataclass(frozen=True, slots=True)
class BorderAgent:
    """What a border router says of itself in mDNS."""

    instance: str
    addresses: frozenset[IPv6Address]
    vendor: str | None = None
    model: str | None = None
    extended_address: bytes | None = None
    network: bytes | None = None

    @classmethod
    def from_txt(
        cls, instance: bytes, txt: Mapping[str, bytes | None], addresses: Iterable[IPv6Address]
    ) -> "BorderAgent":
        return cls(
            instance=_text(instance) or "",
            addresses=frozenset(addresses),
            vendor=_text(txt.get("vn")),
            model=_text(txt.get("mn")),
            extended_address=txt.get("xa"),
            network=txt.get("xp"),
        )

    @property
    def label(self) -> str:
        if self.vendor is None or self.vendor.split()[0].lower() in self.instance.lower():
            return self.instance
        return f"{self.instance} ({self.vendor})"


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What the agent has heard of the other routers."""

    advertised: tuple[AdvertisedPrefix, ...] | None = None  # None if it does not tell.
    rloc16s: Mapping[bytes, int] = field(default_factory=dict)  # By extended address.


class Routers:
    def __init__(self, known: Iterable[KnownRouter]) -> None:
        self.watches: dict[str, Watch] = {}  # By today's name.
        self.agents: Sequence[BorderAgent] = ()
        self.surroundings = Surroundings()
        self.off_link: frozenset[int] = frozenset()  # The RLOC16s of routers that may be on another LAN.
        self.is_sure_of_other_lan = False
        self._off_link_since = 0.0
        self._known = tuple(known)  # Until the first call brings the time.

    def find(self, name: str) -> Watch | None:
        if watch := self.watches.get(name):
            return watch
        identity = router_id(name)
        return next((watch for watch in self.watches.values() if router_id(watch.name) == identity), None)

    def agent_of(self, watch: Watch) -> BorderAgent | None:
        return next((agent for agent in self.agents if agent.addresses & watch.partner.addresses), None)

    def recall(self, now: float) -> None:
        for known in self._known:
            self.watches[known.name] = Watch.recall(known, now)
        self._known = ()

    def forget_mesh(self) -> None:
        self._known = ()
        partners = [watch for watch in self.watches.values() if watch.listed and not watch.is_foreign]
        self.watches = {watch.name: Watch(watch.partner, watch.since) for watch in partners}

    def set_partners(self, partners: Sequence[Partner], now: float) -> None:
        self.recall(now)
        for watch in self.watches.values():
            if not watch.is_foreign:
                watch.listed = False
                watch.partner = replace(watch.partner, synchronised=False)
        for partner in partners:
            if not partner.trusted:
                partner = replace(partner, rloc16=None, synchronised=False)
            watch = self.find(partner.name) or Watch(partner, now)
            self.watches.pop(watch.name, None)
            watch.partner = replace(partner, addresses=partner.addresses or watch.partner.addresses)
            watch.listed = True
            self.watches[partner.name] = watch
        self._drop_ghosts()

    def heard_at(self, watch: Watch, address: IPv6Address, held: KnownRouter | None, now: float) -> None:
        """`held` is what hosts held of it before a new run of its service. They hold that by address."""
        former, watch.link_local = watch.link_local, address
        if held is None or former in (None, address):
            return
        assert former is not None
        stale = replace(
            held,
            name=str(former),
            label=FORMER_ADDRESS + watch.name,
            rloc16=None,
            addresses=frozenset([former]),
            gone=True,
        )
        self.watches[stale.name] = Watch.recall(stale, now)

    def follow(self, mesh: MeshView, prefixes: set[IPv6Network], now: float) -> None:
        """`prefixes` are those that a router of our mesh would advertise."""
        self.recall(now)
        self.watches = {name: watch for name, watch in self.watches.items() if not watch.is_forgotten(now)}
        self._drop_ghosts()
        if not mesh.attached:
            return
        self._settle_rloc16s(mesh)
        self._follow_advertisements(mesh, prefixes, now)
        self._place_foreign(mesh)
        unclaimed = self._unclaimed(mesh)
        unplaced = [watch for watch in self._foreign if watch.last_rloc16 is None and not watch.is_former]
        if not self.off_link:
            self._off_link_since = now
        self.off_link = frozenset(unclaimed if len(unclaimed) > len(unplaced) else ())
        has_lasted = now > self._off_link_since + _ADVERTISED_WITHIN
        self.is_sure_of_other_lan = has_lasted and self.surroundings.advertised is not None
        for watch in self.watches.values():
            watch.follow(mesh.data, now, is_listed=bool(unclaimed) if watch in unplaced else None)
            watch.follow_leader(mesh)

    def rloc16s_of(self, watch: Watch, mesh: MeshView) -> set[int]:
        """A router that we cannot place may be any that nobody else is."""
        if watch.is_foreign and watch.last_rloc16 is None and not watch.is_former:
            return self._unclaimed(mesh)
        return watch.rloc16s

    @property
    def _foreign(self) -> list[Watch]:
        return [watch for watch in self.watches.values() if watch.is_foreign]

    def _unclaimed(self, mesh: MeshView) -> set[int]:
        claimed = {mesh.rloc16}.union(*(watch.rloc16s for watch in self.watches.values()))
        return {rloc16 for rloc16 in mesh.data.border_routers if rloc16 not in claimed}

    def _drop_ghosts(self) -> None:
        """A router that was reinstalled, upgraded or given the service has the address of its former self."""
        present = [watch for watch in self.watches.values() if _is_present(watch)]
        for watch in list(self.watches.values()):
            if (
                watch not in present
                and not watch.is_former
                and any(_same_host(watch, other) for other in present)
            ):
                del self.watches[watch.name]

    def _settle_rloc16s(self, mesh: MeshView) -> None:
        """An RLOC16 belongs to the router that has last said so in our partition."""
        standings = (watch.standing for watch in self.watches.values())
        here = [each for each in standings if each and each.partition_id == mesh.partition_id]
        for watch in self.watches.values():
            taken = {mesh.rloc16, *(each.rloc16 for each in here if each is not watch.standing)}
            if watch.standing is None or not watch.standing.attached:
                for rloc16 in watch.rloc16s & taken:
                    watch.give_up(rloc16)

    def _follow_advertisements(self, mesh: MeshView, prefixes: set[IPv6Network], now: float) -> None:
        routes = {
            each.router: each.preference
            for each in self.surroundings.advertised or ()
            if each.prefix in prefixes and each.preference is not None
        }
        for watch in self._foreign:
            watch.listed = not watch.failed and not watch.partner.addresses.isdisjoint(routes)
        for address, preference in routes.items():
            sender = next((watch for watch in self.watches.values() if _is_at(watch, address)), None)
            is_ours = sender is None and bool(self._unclaimed(mesh) or self._former_self(address))
            if is_ours and len(self._foreign) < _MOST_FOREIGN:
                partner = Partner(str(address), synchronised=False, addresses=frozenset([address]))
                sender = self.watches[partner.name] = Watch(partner, now, label=f"the router at {address}")
                if former := self._former_self(address):
                    former.label = FORMER_ADDRESS + former.title
                    if former.last_rloc16 is not None:
                        self._assign(sender, former.last_rloc16)
            if sender and sender.is_foreign:
                sender.advertises(preference, now)

    def _former_self(self, address: IPv6Address) -> Watch | None:
        """A router may return with another address. Hosts still hold its route at the old one."""
        labels = {agent.label for agent in self.agents if address in agent.addresses}
        return next((watch for watch in self._foreign if watch.gone and watch.label in labels), None)

    def _place_foreign(self, mesh: MeshView) -> None:
        living = [watch for watch in self._foreign if not watch.gone]
        for watch in living:
            if agent := self.agent_of(watch):
                watch.label = agent.label
                rloc16 = self.surroundings.rloc16s.get(agent.extended_address or b"")
                if rloc16 is not None:
                    self._assign(watch, rloc16)
        border_routers = mesh.data.border_routers
        unplaced = [watch for watch in living if watch.last_rloc16 not in border_routers]
        unclaimed = self._unclaimed(mesh)
        if len(unplaced) == len(unclaimed) == 1:
            unplaced[0].move_to(unclaimed.pop())

    def _assign(self, watch: Watch, rloc16: int) -> None:
        for other in self.watches.values():
            if other is not watch and other.standing is None:
                other.give_up(rloc16)
        watch.move_to(rloc16)


def _is_present(watch: Watch) -> bool:
    return watch.verdict is Verdict.HEARD or (watch.partner.synchronised and watch.has_routed)


def _is_at(watch: Watch, address: IPv6Address) -> bool:
    """A partner that routes nothing for us, or is not trusted, may share a host with a router that does."""
    counts = (
        watch.is_foreign or watch.has_routed or (watch.partner.trusted and watch.verdict is Verdict.UNKNOWN)
    )
    return counts and address in watch.partner.addresses


def _same_host(former: Watch, present: Watch) -> bool:
    """DHCP may give a dead router's address to another, so that counts only for want of a link-local one."""
    addresses = former.partner.addresses
    link_local = {address for address in addresses if is_link_local(address)}
    return not present.partner.addresses.isdisjoint(link_local or addresses)


def _text(value: bytes | None) -> str | None:
    text = printable((value or b"")[:_LONGEST_TEXT].decode(errors="replace")).strip()
    return text or None
