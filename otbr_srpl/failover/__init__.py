"""Keeping the mesh routed when a border router fails. docs/failover.md has the reasoning.

`_states` is the place to begin: it has every state of this router and of the others, and every transition.
`fitness` and `watch` turn evidence into the events of those tables. From the states, each partner works out
the same carrier (`traffic`), prefix (`prefix`) and successor to a dead leader (`leadership`). `core` joins
these, and does no I/O. `runner` gives it sockets and timers, and `steering` otbr-agent.
"""
