"""What programs written against version 0.2 build with arguments that have other names now."""

from otbr_srpl.failover.beat import Beat
from otbr_srpl.failover.core import Actions
from otbr_srpl.failover.model import Sweep
from otbr_srpl.thread.otbr._routing_settings import RoutingSettings


class Orders(Actions):
    def __init__(
        self,
        wake: float,
        levers: RoutingSettings,
        beats: dict[str, Beat] | None = None,
        knocks: list[str] | None = None,
        knock_on_gateway: bool = False,
        pulses: list[int] | None = None,
        pings: dict[str, int] | None = None,
        count: bool = False,
        roll_call: Sweep = Sweep.NONE,
        advertise: bool = False,
        lead: bool = False,
    ) -> None:
        super().__init__(
            wake=wake,
            settings=levers,
            beats=beats or {},
            probes=knocks or [],
            probe_gateway=knock_on_gateway,
            mesh_beats=pulses or [],
            pings=pings or {},
            count=count,
            sweep=roll_call,
            advertise=advertise,
            lead=lead,
        )
