"""A bench of routers and OpenThread devices, simulated or real. See hw/README.md."""

from hw.rig.console import CliError
from hw.rig.services import Found, Service
from hw.rig.waiting import eventually, stays

__all__ = ["CliError", "Found", "Service", "eventually", "stays"]
