"""DNS messages on a TCP or TLS connection, each behind a two-byte length (RFC 7766 8)."""

import asyncio


class DnsStream:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader = reader
        self.writer = writer

    async def read(self) -> bytes | None:
        """The next message, or None once the connection has ended, cleanly or not."""
        try:
            length = int.from_bytes(await self.reader.readexactly(2))
            return await self.reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            return None

    def write(self, message: bytes) -> None:
        if not self.writer.is_closing():
            self.writer.write(len(message).to_bytes(2) + message)

    def close(self) -> None:
        # In Python 3.11, closing a TLS transport that is closed already makes every later call raise.
        if not self.writer.is_closing():
            self.writer.close()

    def abort(self) -> None:
        self.writer.transport.abort()
