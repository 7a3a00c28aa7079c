"""What a controller finds out beside its pings."""

import sys

# Prints each address that answers no CoAP ping (RFC 7252, 4.3) in one of 8 flows. Each has three tries.
_BY_UDP = """
import socket, sys
def answers(address):
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as s:  # A new port makes a new flow label.
        s.settimeout(1.0)
        for attempt in range(3):
            try:
                s.sendto(bytes([0x40, 0, 0, attempt]), (address, 5683))
                return s.recv(100)
            except OSError:
                pass
print(*(address for address in sys.argv[1:] if not all(answers(address) for _ in range(8))))
"""
# Solicits, and prints the length of each live route (RFC 4191, 2.3) that is advertised in the next 5 s.
_SOLICIT = """
import socket, sys, time
s = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
s.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
s.sendto(bytes([133]) + bytes(7), ("ff02::2", 0, 0, socket.if_nametoindex(sys.argv[1])))
s.settimeout(0.5)
end = time.monotonic() + 5
while time.monotonic() < end:
    try:
        packet = s.recv(2000)
    except TimeoutError:
        continue
    options = packet[16:] if packet[0] == 134 else b""
    while options and options[1]:
        if options[0] == 24 and any(options[4:8]):
            print(options[2])
        options = options[8 * options[1] :]
"""


def deaf_to_udp(home):
    """The devices' addresses that the first controller cannot reach by UDP, as Matter must."""
    for device in home.devices.values():
        device.cli("coap stop")
        device.cli("coap start")
    controller = home.controllers[0]
    addresses = [sample.address for sample in controller.seconds(-1)[0].values()]
    return controller.machine.run(sys.executable, "-ISc", _BY_UDP, *addresses).stdout.split()


def advertised_lengths(home):
    """The prefix lengths of the routes that the routers advertise now."""
    machine = home.controllers[0].machine
    return set(map(int, machine.run(sys.executable, "-ISc", _SOLICIT, machine.interface).stdout.split()))
