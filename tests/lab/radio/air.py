"""The air between stand-in radios: who hears a frame, who acknowledges it, and a record of everything."""

import struct
import subprocess
from dataclasses import dataclass

from otbr_srpl.thread.rcp.mac import BROADCAST, Frame
from tests.lab.needs import need_programs

LINKTYPE_IEEE802_15_4_NOFCS = 230


@dataclass(frozen=True)
class Sent:
    time: float
    sender: object
    channel: int
    frame: bytes


class Air:
    """A station has `tuning` (None while its radio is off), `rssi` and `hear(frame, rssi)`."""

    def __init__(self):
        self.now = 0.0
        self.stations = []
        self.log = []
        self.lose = lambda sender, receiver, frame: False

    def transmit(self, sender, data, channel):
        """Whether the frame was a broadcast or was acknowledged."""
        self.log.append(Sent(self.now, sender, channel, data))
        frame = Frame.from_wire(data)
        delivered = frame.addressing.destination == BROADCAST
        for station in self.stations:
            tuning = station.tuning
            listening = (
                station is not sender and tuning and tuning.channel == channel and frame.is_for(tuning)
            )
            if listening and not self.lose(sender, station, frame):
                delivered = True
                station.hear(data, min(station.rssi, getattr(sender, "rssi", 0)))
        return delivered

    def write_pcap(self, path):
        with open(path, "wb") as pcap:
            pcap.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 256, LINKTYPE_IEEE802_15_4_NOFCS))
            for sent in self.log:
                seconds, microseconds = divmod(int(sent.time * 1e6), 1_000_000)
                pcap.write(struct.pack("<IIII", seconds, microseconds, *[len(sent.frame)] * 2) + sent.frame)


def dissect(pcap, network, display_filter, *fields):
    """The fields of each matching frame, as tshark reads them with the network key."""
    need_programs("tshark")
    options = [
        f'uat:ieee802154_keys:"{network.dataset.network_key.hex()}","1","Thread hash"',
        f"6lowpan.context0:{network.dataset.mesh_local_prefix}",
        f"6lowpan.context1:{network.prefix}",
        "udp.check_checksum:TRUE",
    ]
    command = ["tshark", "-n", "-r", pcap, *(f"-o{option}" for option in options)]
    command += ["-d", "udp.port==61631,coap", "-d", "media_type==application/octet-stream,thread_coap"]
    command += ["-Y", display_filter, "-T", "fields", *(f"-e{field}" for field in fields or ["frame.number"])]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return [line.split("\t") for line in result.stdout.splitlines()]
