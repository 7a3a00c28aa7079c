"""Working beside otbr-agent, which owns the radio."""

from pathlib import Path

from otbr_srpl.thread.settings import ThreadSettings


async def hand_back(settings: ThreadSettings, state_dir: Path) -> None:
    """Undo what a service that died did to otbr-agent. Raises `LinkError` if the agent will not have it."""
    from otbr_srpl.thread.otbr._reconciler import Reconciler

    await Reconciler(settings, state_dir).hand_back()
