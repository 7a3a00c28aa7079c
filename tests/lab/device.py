"""An SRP client with a key, shaped like a Matter device."""

import itertools

from otbr_srpl.srp.keys import PrivateKey
from otbr_srpl.srp.request import ServiceRequest, build_update, read_answer


def matter_service(node, fabric=0x2906C908D115D362, txt=("SII=5000", "SAI=300", "T=0")):
    return ServiceRequest(f"{fabric:016X}-{node:016X}", "_matter._tcp", 5540, txt, [f"_I{fabric:016X}"])


class Device:
    def __init__(self, name, addresses=("fd11:22::1",), services=(), key=None):
        self.name = name
        self.addresses = list(addresses)
        self.services = list(services)
        self.key = key or PrivateKey.generate()
        self._ids = itertools.count(1)

    @classmethod
    def matter(cls, node):
        return cls(f"{0xDE71CE0000000000 + node:016X}", [f"fd11:22::{node:x}"], [matter_service(node)])

    def update(self, **changes):
        """A signed update of all that the device has. `changes` are arguments of `build_update`."""
        options = {"addresses": self.addresses, "services": self.services, **changes}
        options.setdefault("message_id", next(self._ids) & 0xFFFF)
        return build_update(self.key, self.name, **options)

    def removal(self, **changes):
        return self.update(addresses=(), services=(), lease=0, **changes)

    def register(self, router, protocol="udp", expect=0, **changes):
        answer = read_answer(router.exchange(self.update(**changes), protocol))
        assert answer.rcode == expect, f"RCODE {answer.rcode}:\n{router.log}"
        return answer

    def remove(self, router, **changes):
        return self.register(router, addresses=(), services=(), lease=0, **changes)
