"""Spinel, the serial protocol of OpenThread dongles, and the link that runs over it."""
