"""A Thread child on the host, for dongles whose firmware is a bare radio (RCP)."""
