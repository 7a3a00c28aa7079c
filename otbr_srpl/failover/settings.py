"""The `[failover]` table of the configuration."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class FailoverSettings:
    enabled: bool = True
    take_leadership: bool = False  # OpenThread allows this only on a user's explicit action.
    port: int = 53555  # The same on all partners. OpenThread's own SRP server may take 53535 to 53554.
    specific_routes: bool = (
        True  # For hosts that ignore route preference, at the price of more advertisements.
    )
    cover_other_routers: bool = True  # Those that do not run the service.

    def __post_init__(self) -> None:
        if not 1 <= self.port <= 65535:
            raise ValueError("port: must be from 1 to 65535")
