"""The air of a simulation: OpenThread's programs send each frame to a multicast group on loopback."""

import contextlib
import socket
import struct
import threading
import time

from hw.rig.port import VirtualPort
from tests.lab.network import Host

_GROUP = ("224.0.0.116", 9000)
_LINKTYPE_IEEE802_15_4_WITHFCS = 195
_SO_TIMESTAMP = 29
_BATCH = 0.1  # Seconds. To wake for each frame costs as much as a simulated node.


class Medium:
    """A network namespace with nothing but loopback, so that simulations cannot hear each other."""

    def __init__(self, folder):
        self.capture = folder / "radio.pcap"
        self._host = Host("radio", folder)
        self._ports = []
        self._closing = False
        self._sniffer = threading.Thread(target=self._sniff, args=[self._host.call(_listen)], daemon=True)
        self._sniffer.start()

    def add(self, name, program):
        """Switch a new node on, and return its serial port. Its flash is a file in the medium's folder."""
        node_id, folder = len(self._ports) + 1, self._host.folder

        def launch(**pipes):
            return self._host.spawn("env", "-C", folder, program, node_id, label=name, **pipes)

        self._ports.append(port := VirtualPort(folder / f"{name}.tty", launch))
        port.on()
        return port

    def close(self):
        for port in self._ports:
            port.off()
        self._closing = True
        self._sniffer.join()
        self._host.close()

    def _sniff(self, listener):
        with listener, self.capture.open("wb", buffering=0) as pcap:
            pcap.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 256, _LINKTYPE_IEEE802_15_4_WITHFCS))
            while not self._closing:
                time.sleep(_BATCH)
                pcap.write(b"".join(_records(listener)))


def _records(listener):
    """The frames that wait, each as a record of the capture."""
    with contextlib.suppress(BlockingIOError):
        while True:
            datagram, ((_, _, timestamp),), _, _ = listener.recvmsg(256, 64)
            frame = datagram[1:]  # The first byte is the channel.
            seconds, microseconds = struct.unpack("ll", timestamp)
            yield struct.pack("<IIII", seconds, microseconds, len(frame), len(frame)) + frame


def _listen():
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    membership = socket.inet_aton(_GROUP[0]) + socket.inet_aton("127.0.0.1")
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    listener.bind(_GROUP)
    listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    listener.setblocking(False)
    return listener
