"""Released names, and where they are now. `_forwarding` keeps them working; docs/promises.md has the rules.

Paths leave out `otbr_srpl.`. A colon parts a module from a name in it.
"""

# A module or package that is gone: the modules that have its names now. The first with a name gives it.
MODULES: dict[str, list[str]] = {
    "failover.handover": ["failover.planned"],
    "service.metrics": ["web.metrics"],
    "service.views": ["reports.hosts", "history.names"],
    "thread.otbr.custody": ["thread.otbr._reconciler", "thread.otbr._record"],
    "thread.otbr.levers": ["thread.otbr._routing_settings"],
    "thread.otbr.routing": ["thread.otbr._inquiry", "thread.otbr._reconciler"],
    "thread.rcp.coap": ["thread.packet.coap"],
    "thread.rcp.ip6": ["thread.packet.ip6"],
}

# A name that moved or changed, as "old.module:Old": "new.module:New". This goes before MODULES.
NAMES: dict[str, str] = {
    "failover.model:ABLE": "failover._states:ABLE",
    "thread.otbr.custody:Custody": "thread.otbr._reconciler:Reconciler",
    "thread.otbr.levers:Levers": "thread.otbr._routing_settings:RoutingSettings",
    "thread.otbr.routing:FILE_NAME": "thread.otbr._record:ROUTING_FILE_NAME",
    "thread.otbr.routing:Routing": "thread.otbr._reconciler:RoutingReconciler",
}

# A method, property, attribute or enum member that changed, as "module:Class.old": "new".
# The module and the class are today's.
MEMBERS: dict[str, str] = {}
