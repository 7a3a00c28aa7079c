"""DNS numbers. They are plain integers, since every record of every packet is compared with them."""

from enum import IntEnum
from typing import Final

TYPE_A: Final = 1
TYPE_NS: Final = 2
TYPE_CNAME: Final = 5
TYPE_SOA: Final = 6
TYPE_PTR: Final = 12
TYPE_TXT: Final = 16
TYPE_SIG: Final = 24
TYPE_KEY: Final = 25
TYPE_AAAA: Final = 28
TYPE_SRV: Final = 33
TYPE_OPT: Final = 41
TYPE_NSEC: Final = 47
TYPE_IXFR: Final = 251
TYPE_AXFR: Final = 252
TYPE_ANY: Final = 255

CLASS_IN: Final = 1
CLASS_NONE: Final = 254
CLASS_ANY: Final = 255

OPCODE_QUERY: Final = 0
OPCODE_UPDATE: Final = 5
OPCODE_DSO: Final = 6

FLAG_QR: Final = 0x8000
FLAG_AA: Final = 0x0400
FLAG_TC: Final = 0x0200
FLAG_RD: Final = 0x0100
FLAG_RA: Final = 0x0080

HEADER_SIZE: Final = 12


class Rcode(IntEnum):
    NOERROR = 0
    FORMERR = 1
    SERVFAIL = 2
    NXDOMAIN = 3
    NOTIMP = 4
    REFUSED = 5
    YXDOMAIN = 6
    YXRRSET = 7
    NXRRSET = 8
    NOTAUTH = 9
    NOTZONE = 10
    DSOTYPENI = 11
    BADVERS = 16


def type_text(rtype: int) -> str:
    """The mnemonic of a record type, for messages."""
    import dns.rdatatype  # Loaded on first use: dnspython takes longer to import than a command to run.

    return dns.rdatatype.to_text(dns.rdatatype.RdataType.make(rtype))
