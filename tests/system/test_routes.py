"""The kernel's own routes, in a namespace."""

import socket
from ipaddress import ip_address, ip_network

import pytest

from otbr_srpl.system import routes
from otbr_srpl.system.netlink import read_interfaces


def host_with(network, steps):
    host = network.host("box")
    host.run("ip", "-batch", "-", input="\n".join(steps))
    return host, host.call(socket.if_nametoindex, "eth0")


@pytest.mark.parametrize(
    ("steps", "gateways"),
    [
        (["route add default via 10.77.0.254"], ["10.77.0.254"]),
        (["route add default via fe80::1 dev eth0"], ["fe80::1"]),
        (
            ["route add default nexthop via 10.77.0.253 nexthop via 10.77.0.254"],
            ["10.77.0.253", "10.77.0.254"],
        ),
        # As a network manager adds them when two routers advertise themselves.
        ([f"route append default via fe80::{n} dev eth0" for n in (1, 2)], ["fe80::1", "fe80::2"]),
        (["route add fd99::/64 via fe80::1 dev eth0", "route add default via 10.77.0.254 table 7"], []),
    ],
    ids=["IPv4", "IPv6", "two of IPv4", "two of IPv6", "none in the main table"],
)
def test_every_gateway_of_a_default_route_is_found(network, steps, gateways):
    host, index = host_with(network, steps)
    assert host.call(routes.gateways, [index]) == [(ip_address(each), index) for each in gateways]
    assert host.call(routes.gateways, [index + 1]) == []
    with_gateway = [each.index for each in host.call(read_interfaces) if each.has_gateway]
    assert with_gateway == ([index] if gateways else [])


def test_only_a_route_without_a_gateway_is_direct(network):
    steps = [
        "route add fd88::/64 dev eth0 metric 5 proto 99",
        "route add fd99::/64 nexthop via fe80::1 dev eth0 nexthop via fe80::2 dev eth0",
    ]
    host, index = host_with(network, steps)
    added = [each for each in host.call(routes.direct_routes, index) if each.protocol != routes.KERNEL]
    assert added == [routes.Route(ip_network("fd88::/64"), index, metric=5, protocol=99)]
