"""The MeshCoP joiner, for a radio that has none of its own."""
