"""A stand-in Thread network, and stand-in RCP dongles on ptys that reach it."""

from tests.lab.radio.mesh import Mesh

__all__ = ["Mesh"]
