"""A replicating SRP registrar and advertising proxy for OpenThread border routers."""

from otbr_srpl import _forwarding

__version__ = "0.3.0"

_forwarding.install()
