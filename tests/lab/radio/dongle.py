"""Stand-in RCP firmware, and the pty that it sits behind."""

import contextlib
import os
import select
import struct
import tty

from otbr_srpl.thread.rcp.mac import NO_SHORT_ADDRESS, KeyMode, Tuning
from otbr_srpl.thread.rcp.mac import Frame as MacFrame
from otbr_srpl.thread.spinel import hdlc
from otbr_srpl.thread.spinel.codec import Frame, pack, unpack
from otbr_srpl.thread.spinel.constants import Command, Prop, Status

_DEFAULTS = {
    Prop.PHY_ENABLED: b"\0",
    Prop.PHY_CHAN: b"\x0b",
    Prop.PHY_TX_POWER: b"\0",
    Prop.MAC_15_4_PANID: b"\xff\xff",
    Prop.MAC_15_4_LADDR: bytes(8),
    Prop.MAC_15_4_SADDR: pack("S", NO_SHORT_ADDRESS),
    Prop.MAC_RAW_STREAM_ENABLED: b"\0",
}


class Firmware:
    """Spinel frames in, Spinel frames out through `write`."""

    rssi = -20

    def __init__(self, air, eui64, write):
        self.values = dict(_DEFAULTS)
        self.refusal = None  # A status to answer every transmission with, until a reset.
        self._air, self._write = air, write
        self._facts = {
            Prop.PROTOCOL_VERSION: b"\x04\x03",
            Prop.NCP_VERSION: b"OPENTHREAD/stand-in; SIMULATION\0",
            Prop.CAPS: bytes.fromhex("050c182281044041"),
            Prop.HWADDR: eui64,
            Prop.RCP_API_VERSION: b"\x0b",
        }

    @property
    def tuning(self):
        values = self.values
        if values[Prop.PHY_ENABLED] != b"\1" or values[Prop.MAC_RAW_STREAM_ENABLED] != b"\1":
            return None
        pan_id, short_address = unpack("SS", values[Prop.MAC_15_4_PANID] + values[Prop.MAC_15_4_SADDR])
        return Tuning(values[Prop.PHY_CHAN][0], pan_id, values[Prop.MAC_15_4_LADDR], short_address)

    def reset(self, status=Status.RESET_POWER_ON):
        self.values, self.refusal = dict(_DEFAULTS), None
        self._status(0, status)

    def hear(self, frame, rssi):
        self._write(Frame(0, Command.IS, Prop.STREAM_RAW, self._with_metadata(frame, rssi)).to_wire())

    def handle(self, data):
        request = Frame.from_wire(data)
        tid, command, prop = request.tid, request.command, request.prop
        if command == Command.RESET:
            self.reset(Status.RESET_SOFTWARE)
        elif command == Command.NOOP:
            self._status(tid, Status.OK)
        elif command == Command.SET and prop == Prop.STREAM_RAW:
            self._transmit(tid, request.value)
        elif command == Command.SET and prop in self.values:
            assert len(request.value) == len(self.values[prop])
            self.values[prop] = request.value
            self._write(Frame(tid, Command.IS, prop, request.value).to_wire())
        elif command == Command.GET and (value := (self._facts | self.values).get(prop)):
            self._write(Frame(tid, Command.IS, prop, value).to_wire())
        else:
            self._status(tid, Status.PROP_NOT_FOUND)

    def _transmit(self, tid, value):
        frame, channel, _, _, _, header_updated, again, security_processed = unpack("dCCCbbbb", value)
        assert len(frame) <= 127
        assert header_updated and security_processed, "the firmware would secure the frame a second time"
        if frame[0] & 0x08 and not again and MacFrame.from_wire(frame).security.mode is KeyMode.NETWORK:
            # As the nRF52840's driver does, whatever the other two flags say.
            end = len(MacFrame.from_wire(frame).header)
            frame = frame[: end - 5] + bytes(5) + frame[end:]
        if self.refusal or not self.tuning:
            return self._status(tid, self.refusal or Status.INVALID_STATE)
        # Like older firmware, this stays on the channel that it sent on, unless told where to go.
        rest = unpack("dCCCbbbbD", value)[-1]
        self.values[Prop.PHY_CHAN] = rest[8:9] or bytes([channel])
        if not self._air.transmit(self, frame[:-2], channel):
            return self._status(tid, Status.NO_ACK, b"\0\1")
        acknowledgement = b"\x02\x00" + frame[2:3] if frame[0] & 0x20 else None
        return self._status(tid, Status.OK, b"\0\1" + self._with_metadata(acknowledgement, self.rssi))

    def _with_metadata(self, frame, rssi):
        phy = struct.pack("<BBQ", self.values[Prop.PHY_CHAN][0], 0, int(self._air.now * 1e6))
        return pack("dccSddd", frame + bytes(2) if frame else b"", rssi, -128, 0, phy, b"\0", bytes(5))

    def _status(self, tid, status, rest=b""):
        self._write(Frame(tid, Command.IS, Prop.LAST_STATUS, pack("i", status) + rest).to_wire())


class Dongle:
    """A dongle of a `Mesh`. Like a real one, it goes on acknowledging frames when its host has died."""

    def __init__(self, mesh, air, poller, path, eui64):
        self.path, self.eui64 = path, eui64
        self.firmware = Firmware(air, eui64, lambda frame: self._write(hdlc.encode(frame)))
        self.descriptor = None
        self._mesh, self._poller = mesh, poller
        self._unwritten = bytearray()
        self._decoder = hdlc.Decoder()
        air.stations.append(self.firmware)

    @property
    def rloc16(self):
        with self._mesh.network() as network:
            address = self.firmware.values[Prop.MAC_15_4_LADDR]
            short = self.firmware.tuning and self.firmware.tuning.short_address
            children = [router.children.get(address) for router in network.live_routers]
            return next(
                (short for child in children if child and child.valid and child.rloc16 == short), None
            )

    def plug(self):
        with self._mesh.network():
            self.descriptor, port = os.openpty()
            tty.setraw(port)
            self.path.symlink_to(os.ttyname(port))
            os.close(port)  # Or the service would find the port held by the test.
            os.set_blocking(self.descriptor, False)
            # Edge-triggered, because a pty that nobody has open is always "readable".
            self._poller.register(self.descriptor, select.EPOLLIN | select.EPOLLOUT | select.EPOLLET)
            self.firmware.reset()

    def unplug(self):
        with self._mesh.network():
            if self.descriptor is not None:
                self.path.unlink()
                self._poller.unregister(self.descriptor)
                os.close(self.descriptor)
                self.descriptor = None
                self._unwritten.clear()
                self.firmware.reset()

    def reset(self):
        """The firmware restarts behind the host's back, and the port stays."""
        with self._mesh.network():
            self.firmware.reset(Status.RESET_WATCHDOG)

    def noise(self, data):
        with self._mesh.network():
            self._write(data)

    def serve(self):
        """Do whatever the pty is ready for."""
        self._write(b"")
        with contextlib.suppress(OSError):
            while self.descriptor is not None and (data := os.read(self.descriptor, 4096)):
                for frame in self._decoder.feed(data):
                    self.firmware.handle(frame)

    def _write(self, data):
        if self.descriptor is not None:
            self._unwritten += data
            with contextlib.suppress(OSError):
                if self._unwritten:
                    del self._unwritten[: os.write(self.descriptor, self._unwritten)]
