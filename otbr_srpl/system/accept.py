"""Accepting connections, each in a task whose failure is the server's."""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from typing import Any

Serve = Callable[[socket.socket, Any], Coroutine[Any, Any, None] | None]


async def accept_forever(listening: socket.socket, serve: Serve) -> None:
    """Run until cancelled, and then end the connections and close the socket.

    `serve` gets the connection and the peer's address. It returns None if it has turned the peer away.
    """
    loop = asyncio.get_running_loop()
    with listening:
        async with asyncio.TaskGroup() as connections:
            while True:
                try:
                    connection, peer = await loop.sock_accept(listening)
                except OSError:  # Out of descriptors, or the client is gone already.
                    await asyncio.sleep(0.1)
                    continue
                if conversation := serve(connection, peer):
                    connections.create_task(conversation)
                await asyncio.sleep(0)
