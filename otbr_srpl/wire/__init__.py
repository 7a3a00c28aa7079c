"""Bounded DNS reading and writing, names, and serial arithmetic."""
