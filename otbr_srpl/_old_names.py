"""Released names, and where they are now. `_forwarding` keeps them working; docs/promises.md has the rules.

Paths leave out `otbr_srpl.`. A colon parts a module from a name in it.
"""

# A module or package that is gone: the modules that have its names now. The first with a name gives it.
MODULES: dict[str, list[str]] = {
    "failover.handover": ["failover.planned"],
    "failover.reminders": ["failover._schedule"],
    "service.metrics": ["web.metrics"],
    "service.views": ["reports.hosts", "history.names"],
    "thread.otbr.custody": ["thread.otbr._reconciler", "thread.otbr._record"],
    "thread.otbr.levers": ["thread.otbr._routing_settings"],
    "thread.otbr.routing": ["thread.otbr._inquiry", "thread.otbr._reconciler"],
    "thread.rcp.coap": ["thread.packet.coap"],
    "thread.rcp.ip6": ["thread.packet.ip6"],
    "thread.rcp.packing": ["thread.packet.packing"],
}

# A name that moved or changed, as "old.module:Old": "new.module:New". This goes before MODULES.
NAMES: dict[str, str] = {
    "failover.beat:pulse_from_wire": "failover.beat:mesh_beat_from_wire",
    "failover.beat:pulse_to_wire": "failover.beat:mesh_beat_to_wire",
    "failover.core:Orders": "failover._released:Orders",
    "failover.gateway:KNOCKS": "failover.gateway:PROBES",
    "failover.model:RollCall": "failover.model:Sweep",
    "failover.reminders:FIRST_ROLL_CALLS": "failover._schedule:FIRST_SWEEPS",
    "failover.reminders:MAX_ROLL_CALLS": "failover._schedule:MAX_SWEEPS",
    "failover.reminders:ROLL_CALLS": "failover._schedule:SWEEPS",
    "failover.reminders:Reminders": "failover._schedule:Schedule",
    "failover.sockets:knock": "failover.sockets:probe",
    "failover.watch:KNOCKS": "failover.watch:PROBES",
    "failover.watch:KNOCK_AFTER": "failover.watch:PROBE_AFTER",
    "failover.watch:KNOCK_INTERVAL": "failover.watch:PROBE_INTERVAL",
    "failover.watch:PULSE_INTERVAL": "failover.watch:MESH_BEAT_INTERVAL",
    "failover.watch:PULSE_LAPSE": "failover.watch:MESH_BEAT_LAPSE",
    "failover.watch:SLOW_KNOCK_INTERVAL": "failover.watch:SLOW_PROBE_INTERVAL",
    "thread.otbr.custody:Custody": "thread.otbr._reconciler:Reconciler",
    "thread.otbr.levers:Levers": "thread.otbr._routing_settings:RoutingSettings",
    "thread.otbr.routing:FILE_NAME": "thread.otbr._record:ROUTING_FILE_NAME",
    "thread.otbr.routing:Routing": "thread.otbr._reconciler:RoutingReconciler",
}

# A method, property, attribute or enum member that changed, as "module:Class.old": "new".
# The module and the class are today's.
MEMBERS: dict[str, str] = {
    "failover._schedule:Schedule.roll_called": "swept",
    "failover._schedule:Schedule.take_first_roll_call": "take_first_sweep",
    "failover._schedule:Schedule.take_roll_call": "take_sweep",
    "failover.core:Actions.knock_on_gateway": "probe_gateway",
    "failover.core:Actions.knocks": "probes",
    "failover.core:Actions.levers": "settings",
    "failover.core:Actions.pulses": "mesh_beats",
    "failover.core:Actions.roll_call": "sweep",
    "failover.core:Failover.knock_answered": "probe_answered",
    "failover.core:Failover.pulse_received": "mesh_beat_received",
    "failover.core:Failover.roll_called": "swept",
    "failover.gateway:Gateway.knock_at": "probe_at",
    "failover.gateway:Gateway.take_knock": "take_probe",
    "failover.watch:Watch.knock": "probe",
    "failover.watch:Watch.knock_answered": "probe_answered",
    "failover.watch:Watch.knock_at": "probe_at",
    "failover.watch:Watch.pulse_received": "mesh_beat_received",
}
