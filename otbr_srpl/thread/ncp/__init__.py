"""The driver for NCP firmware, which is a whole Thread node by itself."""
