"""The recorded attempts to join through OpenThread's commissioner."""

import json
from pathlib import Path
from random import Random

from otbr_srpl.thread.joiner.admission import joiner_id
from otbr_srpl.thread.joiner.exchange import Exchange
from otbr_srpl.thread.joiner.radio import JoinerRouter
from otbr_srpl.thread.rcp.joining import JoinerPort
from otbr_srpl.thread.rcp.mac import Frame

RECORDING = json.loads((Path(__file__).parents[1] / "data" / "commissioning.json").read_text())
EUI64 = bytes.fromhex(RECORDING["eui64"])
_FOUND = RECORDING["router"]
ROUTER = JoinerRouter(
    bytes.fromhex(_FOUND["extended_address"]),
    _FOUND["channel"],
    _FOUND["pan_id"],
    -20,
    b"Home-Mesh",
    bytes.fromhex(_FOUND["steering_data"]),
    _FOUND["joiner_port"],
)


def new_exchange(pskd):
    """One that draws the secrets that the recorded joiner drew."""
    return Exchange(pskd, ROUTER, 0.0, "0.1.0", Random(1).randbytes)


def frames(pskd, direction):
    lines = [line for line in RECORDING["attempts"][pskd] if line.startswith(direction)]
    return [Frame.from_wire(bytes.fromhex(line[3:])[:-2]) for line in lines]


def datagrams(pskd, direction, kek=None):
    """Without the KEK, those before the entrust."""
    own, other = joiner_id(EUI64), ROUTER.extended_address
    if direction == "tx":
        own, other = other, own
    port = JoinerPort(own, JoinerRouter(other, ROUTER.channel, ROUTER.pan_id, -20, b"", b"", 0))
    port.kek = kek
    found = [port.receive(frame, 0) for frame in frames(pskd, direction) if kek or not frame.security]
    return [datagram for datagram in found if datagram]
