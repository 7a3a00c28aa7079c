"""What an NCP knows of the mesh: its parent.

OpenThread drops every management message that its host sends towards another node, and Spinel has no
property that asks one. So the rest of the map can only come from a partner.
"""

from otbr_srpl.thread._diagnostics import Diagnostics, OwnRadio, ParentLink, known_rssi
from otbr_srpl.thread.link import LinkError
from otbr_srpl.thread.spinel.codec import unpack
from otbr_srpl.thread.spinel.connection import Connection
from otbr_srpl.thread.spinel.constants import Prop
from otbr_srpl.thread.spinel.errors import SpinelError


class NcpDiagnostics(Diagnostics):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def own_radio(self) -> OwnRadio:
        get = self._connection.get
        try:
            (ext_address,) = unpack("E", await get(Prop.MAC_15_4_LADDR))
            (transmissions,) = unpack("L", await get(Prop.CNTR_TX_PKT_TOTAL))
            (cca_failures,) = unpack("L", await get(Prop.CNTR_TX_ERR_CCA))
            parent = _parent(await get(Prop.THREAD_PARENT))
        except SpinelError as error:
            raise LinkError(f"the dongle does not tell of its parent: {error}") from None
        return OwnRadio(ext_address, transmissions, cca_failures, parent)


def _parent(value: bytes) -> ParentLink | None:
    if not value:
        return None
    ext_address, _rloc16, _age, rssi, _last_rssi, quality_in, quality_out = unpack("ESLccCC", value)
    return ParentLink(ext_address, min(quality_in, quality_out, 3), known_rssi(rssi))
