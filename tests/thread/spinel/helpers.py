"""A pty for stand-in firmware, and a link that runs on it."""

import asyncio
import contextlib
import json
import os
import select
import threading
import time
import tty
from pathlib import Path

from otbr_srpl.thread.dataset import Dataset, Tlv
from otbr_srpl.thread.settings import ThreadSettings
from otbr_srpl.thread.spinel import hdlc
from otbr_srpl.thread.spinel.codec import Frame
from otbr_srpl.thread.spinel.link import SpinelLink


def recording(name):
    return json.loads((Path(__file__).parents[2] / "data" / f"{name}.json").read_text())


EUI64 = bytes.fromhex(recording("commissioning")["eui64"])
HOME = Dataset.from_text(recording("commissioning")["active_dataset"])
OTHER = HOME.replace(
    {
        Tlv.NETWORK_NAME: b"Other",
        Tlv.EXTENDED_PAN_ID: b"otherpan",
        Tlv.NETWORK_KEY: b"k" * 16,
        Tlv.PAN_ID: b"\1\2",
    }
)


async def until(check, timeout=45.0):
    deadline = time.monotonic() + timeout
    while not (result := check()):
        assert time.monotonic() < deadline, f"timed out at line {check.__code__.co_firstlineno}"
        await asyncio.sleep(0.01)
    return result


class Port(contextlib.AbstractContextManager):
    """`path` is a symbolic link to a pty, while plugged in. Hold `lock` to call the firmware."""

    def __init__(self, path, firmware):
        self.path, self.firmware = path, firmware
        self.lock = threading.RLock()
        self.loses = lambda frame: False  # Which frames to the host are destroyed.
        self._master = self._failure = None
        firmware.write = self._write
        self.plug()

    def plug(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self._stop = os.eventfd(0)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        self.path.symlink_to(os.ttyname(self._slave))

    def unplug(self):
        self.path.unlink()
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        for descriptor in (self._master, self._slave, self._stop):
            os.close(descriptor)
        self._master = None
        self.firmware.power_on()

    def noise(self, data):
        with self.lock, contextlib.suppress(BlockingIOError):
            if self._master is not None:
                os.write(self._master, data)

    def __exit__(self, *_):
        if self._master is not None:
            self.unplug()
        if self._failure:
            raise self._failure

    def _write(self, frame):
        if not self.loses(frame):
            self.noise(hdlc.encode(frame.to_wire()))

    def _serve(self):
        decoder = hdlc.Decoder()
        try:
            while self._stop not in select.select([self._master, self._stop], [], [])[0]:
                with self.lock, contextlib.suppress(BlockingIOError):
                    for frame in decoder.feed(os.read(self._master, 4096)):
                        self.firmware.handle(Frame.from_wire(frame))
        except Exception as error:
            self._failure = error


class Listener:
    def __init__(self):
        self.states, self.datagrams = [], []

    def link_changed(self, state):
        self.states.append(state)

    def datagram_received(self, datagram):
        self.datagrams.append(datagram)


@contextlib.asynccontextmanager
async def running_link(device, state_dir, *make_driver, **settings):
    """The link, with its listener as `heard`. It must not end by itself."""
    listener = Listener()
    link = SpinelLink(
        ThreadSettings(device=device and str(device), **settings), state_dir, listener, *make_driver
    )
    link.heard = listener
    task = link.task = asyncio.create_task(link.run())
    try:
        yield link
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def problem(link):
    return link.state.problem or ""
