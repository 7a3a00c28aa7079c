"""The SRP registrar (RFC 9665): validation, the registry, its store, listeners, and a client."""
