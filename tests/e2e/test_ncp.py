"""The main path on stand-in NCP firmware that holds port 53."""

from ipaddress import IPv6Address

import dns.message

from otbr_srpl.srp.request import read_answer
from otbr_srpl.system.text import parse_endpoint
from otbr_srpl.thread.link import Datagram
from tests.lab.browser import AvahiWatcher
from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router
from tests.thread.ncp.firmware import DEVICE, Ncp
from tests.thread.spinel.helpers import HOME, Port


def test_a_device_registers_and_browses_through_an_ncp(network, tmp_path):
    watcher = AvahiWatcher(network.host("controller", avahi=True), "_matter._tcp")
    with Port(tmp_path / "tty", ncp := Ncp(held_ports=[53])) as port:
        router = Router(network.host("router", avahi=True), "--device", port.path).start()
        router.cli("join", "--dataset", HOME.to_wire().hex())
        eventually(lambda: router.status()["thread"]["published"])
        address, number = parse_endpoint(router.status()["thread"]["registrar"])

        def exchange(wire):
            with port.lock:
                ncp.deliver(Datagram(DEVICE, 49152, IPv6Address(address), number, wire))
            answer = eventually(lambda: ncp.to_mesh and ncp.to_mesh.pop())
            assert (str(answer.source), answer.source_port) == (address, number)
            return answer.payload

        device = Device.matter(1)
        assert read_answer(exchange(device.update())).rcode == 0
        watcher.wait_for(device.services[0].instance, addresses=device.addresses)
        query = dns.message.make_query("_matter._tcp.default.service.arpa.", "PTR")
        assert device.services[0].instance in dns.message.from_wire(exchange(query.to_wire())).to_text()
        router.stop()
        assert ncp.entries == set()
