"""The links onto a Thread mesh, and what to publish in its Network Data."""
