"""When to have the agent advertise, and when to have it look for devices."""

from collections.abc import Sequence

from otbr_srpl.failover._states import Condition
from otbr_srpl.failover.model import MeshView, Standing
from otbr_srpl.failover.watch import Watch
from otbr_srpl.thread.otbr._routing_settings import SPECIFIC_LIFETIME

# One advertisement can be lost, and the agent would send the next only after three minutes.
REPEATS = (0.0, 4.5, 12.0)
# NetworkManager 1.42 keeps one route for a prefix, and drops it when any router withdraws its own. A partner
# that is going will do that at some moment, so for a while we advertise as often as the agent will.
COVER = tuple(map(float, range(20)))
# While devices join a new partition or new parents, or our own router finds its neighbours.
SWEEPS = (1.5, 2.5, 3.5, *map(float, range(5, 42, 2)))
MAX_SWEEPS = 10  # Every node answers each, and a device that is switched off stays missed.
# A child that has left while its router was away stays in that one's table, and gets no packet, until the
# router hears it from behind another parent.
FIRST_SWEEPS = (0.0, 2.0)

_REFRESH_INTERVAL = SPECIFIC_LIFETIME / 3  # Of specific routes, so that one advertisement may be lost.


class Schedule:
    def __init__(self) -> None:
        self._advertise_at: list[float] = []
        self._sweep_at: list[float] = []
        self._first_sweep_at: list[float] = []
        self._was_ready = self._gateway_is_lost = False
        self._own: Standing | None = None
        self._sweeps = 0
        self._mesh = MeshView()
        self._lost: frozenset[int] = frozenset()
        self._suspects: set[str] = set()
        self._going: set[str] = set()
        self._failures: set[tuple[str, bool]] = set()

    @property
    def times(self) -> list[float]:
        return [*self._advertise_at, *self._sweep_at, *self._first_sweep_at]

    def follow_gateway(self, is_lost: bool, now: float) -> None:
        """What we advertised while the LAN was split has reached no host on the gateway's side."""
        if self._gateway_is_lost and not is_lost:
            self._advertise_at += (now + delay for delay in REPEATS)
        self._gateway_is_lost = is_lost

    def take_advertisement(self, own: Standing, watches: Sequence[Watch], now: float) -> bool:
        suspects = {watch.name for watch in watches if watch.suspect}
        going = {watch.name for watch in watches if watch.standing and not watch.standing.willing}
        failures = {(watch.name, watch.gone) for watch in watches if _has_fallen(watch)}
        delays: list[float] = []
        if self._own is None or _routes(own) != _routes(self._own):
            delays += REPEATS
        elif own.specific and not self._advertise_at:
            delays.append(_REFRESH_INTERVAL)
        if own.serves and failures - self._failures:
            delays += REPEATS
        if own.serves and going - self._going:
            delays += COVER
        if suspects - self._suspects:  # The agent takes 2 s or more, and sends what is set by then.
            delays.append(0.0)
        self._own, self._suspects, self._going, self._failures = own, suspects, going, failures
        self._advertise_at += (now + delay for delay in delays)
        return _take_due(self._advertise_at, now)

    def take_sweep(self, mesh: MeshView, lost: frozenset[int], now: float) -> bool:
        """`lost` are the RLOC16s of the partners that have left the mesh."""
        knew_the_mesh = self._mesh.network is not None
        is_new_partition = knew_the_mesh and mesh.attached and mesh.partition_id != self._mesh.partition_id
        if is_new_partition or lost - self._lost:
            self._sweep_at = [now + delay for delay in SWEEPS]
            self._sweeps = 0
        self._mesh, self._lost = mesh, lost
        return _take_due(self._sweep_at, now)

    def take_first_sweep(self, own: Standing, has_partners: bool, now: float) -> bool:
        """When a router has become ready, before hosts send it traffic."""
        is_ready = own.condition is Condition.READY
        if is_ready and has_partners and not self._was_ready:
            self._first_sweep_at = [now + delay for delay in FIRST_SWEEPS]
        self._was_ready = is_ready
        return _take_due(self._first_sweep_at, now)

    def swept(self) -> None:
        self._sweeps += 1
        if self._sweeps >= MAX_SWEEPS:
            self._sweep_at.clear()


def _routes(own: Standing) -> tuple[int | None, int | None]:
    return own.lan_preference, own.specific


def _has_fallen(watch: Watch) -> bool:
    if watch.standing:
        return not watch.standing.attached
    return watch.gone


def _take_due(times: list[float], now: float) -> bool:
    """Remove the times that have come, and say whether there were any."""
    later = [time for time in times if time > now]
    any_due = len(later) < len(times)
    times[:] = later
    return any_due
