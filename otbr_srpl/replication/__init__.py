"""SRP Replication (draft-lemon-srp-replication-02) over DSO and TLS."""
