"""Beside otbr-agent the Thread credentials are the agent's, and die with the same SD card."""

import asyncio

from otbr_srpl.service.errors import ServiceError
from otbr_srpl.system.problem import Problem
from otbr_srpl.thread.dataset import Dataset, DatasetError
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.otbr import _reconciler, cli, joining
from otbr_srpl.thread.settings import ThreadSettings


def read_dataset(settings: ThreadSettings) -> Dataset | None:
    """None if the agent has no network. Raises `ServiceError`."""

    async def read() -> str | None:
        async with cli.session(settings) as session:
            return await _reconciler.active_dataset(session)

    try:
        text = asyncio.run(read())
        dataset = Dataset.from_wire(bytes.fromhex(text or ""))
    except (LinkError, DatasetError, ValueError) as error:
        raise _failure("cannot ask otbr-agent for its Thread credentials", error) from None
    return dataset if dataset.network_key else None


def write_dataset(settings: ThreadSettings, dataset: Dataset) -> None:
    """Put the agent on that network, under a new address, with which no frame counter has been used."""

    async def write() -> None:
        async with cli.session(settings) as session:
            was_running = await session.value("state") != "disabled"
            await session("thread stop")
            try:
                await joining.renew_address(session)
                await joining.set_dataset(session, dataset)
            except LinkError:
                if was_running:
                    await session("thread start")
                raise
            await joining.attach_afresh(session)

    try:
        asyncio.run(write())
    except LinkError as error:
        raise _failure("cannot give otbr-agent the Thread credentials", error) from None


def _failure(what: str, error: Exception) -> ServiceError:
    problem = Problem.of(error)
    remedy = f"{problem.remedy or 'restart it'}; or leave the agent out with --no-agent"
    return ServiceError(Problem(f"{what}: {problem.cause}", remedy))
