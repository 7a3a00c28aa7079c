import asyncio
import ssl

from otbr_srpl.srp.stream import DnsStream
from otbr_srpl.system.certificate import server_context


async def test_a_tls_stream_that_the_peer_has_closed_can_still_be_closed_and_aborted(tmp_path):
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname, client.verify_mode = False, ssl.CERT_NONE
    server = await asyncio.start_server(
        lambda _, far: far.close(), "127.0.0.1", 0, ssl=server_context(tmp_path)
    )
    async with server:
        stream = DnsStream(*await asyncio.open_connection(*server.sockets[0].getsockname(), ssl=client))
        assert await stream.read() is None
        await stream.writer.wait_closed()
        for end in (stream.close, stream.close, stream.abort, stream.abort):
            end()
            stream.write(b"late")
        assert stream.writer.is_closing()
