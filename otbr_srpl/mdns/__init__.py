"""Advertising and browsing on the LAN, with TSR, through Avahi or the built-in responder."""
