"""Another vendor's router is found alive by whatever it answers, over real sockets."""

import asyncio
import socket
import struct
import threading
from ipaddress import IPv6Address

import pytest

from otbr_srpl.failover.sockets import AgentProbe, Place
from tests.lab.needs import need_programs
from tests.lab.process import eventually

_DROP = "table inet test {{ chain input {{ type filter hook input priority 0; {}; }}; }}"
_NO_PING_OR_TCP = "icmpv6 type echo-request drop; meta l4proto tcp drop"


def responder():
    answering = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    answering.bind(("::", 5353))
    group = IPv6Address("ff02::fb").packed + struct.pack("@I", socket.if_nametoindex("eth0"))
    answering.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group)
    answering.settimeout(0.1)
    return answering


def answer(answering, lives):
    with answering:
        while lives.is_set():
            try:
                query, asker = answering.recvfrom(1024)
            except TimeoutError:
                continue
            if b"\x08_meshcop\x04_udp\x05local" in query:
                answering.sendto(query, asker)


@pytest.mark.parametrize(
    ("firewall", "notices_the_agent"),
    [
        (_NO_PING_OR_TCP, True),
        (f"{_NO_PING_OR_TCP}; ip6 daddr fe80::/10 udp dport 5353 drop", True),
        ("udp dport 5353 drop", False),
    ],
    ids=["unicast", "multicast", "TCP"],
)
def test_a_hub_is_probed_in_a_way_that_it_answers(network, firewall, notices_the_agent):
    need_programs("nft")
    pi, hub = network.host("pi"), network.host("hub")
    hub.run("ip", "address", "flush", "dev", "eth0", "scope", "link")
    hub.run("ip", "address", "add", "fe80::b/64", "dev", "eth0", "nodad")
    hub.run("nft", "-f", "-", input=_DROP.format(firewall))
    lives = threading.Event()
    lives.set()
    agent = threading.Thread(target=answer, args=[hub.call(responder), lives], daemon=True)
    agent.start()
    probe = AgentProbe(53555)

    def answers():
        return pi.call(lambda: asyncio.run(probe.answers(Place(IPv6Address("fe80::b"), "eth0"))))

    eventually(answers)
    lives.clear()
    agent.join()
    eventually(lambda: answers() is not notices_the_agent)
    network.switch.run("ip", "link", "set", network.port(hub), "down")
    assert not answers()
