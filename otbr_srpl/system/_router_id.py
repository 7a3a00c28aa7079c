"""A router's identity, which replication, failover, the history and the reports all go by.

It is the six hex digits that end the router's instance name. Every version draws them once and keeps them
in its store, so they outlast a new host name, address or RLOC16.
"""

import re

_SUFFIX = re.compile(r".*-([0-9a-f]{6})")


def router_id(name: str) -> str:
    """Another implementation's router, or one that is known only by its address, has just its name."""
    match = _SUFFIX.fullmatch(name)
    return match[1] if match else name
