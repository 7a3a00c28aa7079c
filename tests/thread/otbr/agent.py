"""A stand-in for otbr-agent on a test host: its D-Bus properties, its CLI socket and a real `wpan0`.

`test_stand_in.py` holds it to a recording of the real one.
"""

import asyncio
import contextlib
import fcntl
import functools
import os
import struct
from ipaddress import IPv6Address
from pathlib import Path

from dbus_next import Message, Variant
from dbus_next.aio import MessageBus

from otbr_srpl.thread.dataset import Dataset, DatasetError
from tests.lab.needs import missing, need_programs
from tests.thread.otbr.leader import Refusal, udp_packet
from tests.thread.otbr.routing import BorderRouter

_NAME = "io.openthread.BorderRouter"
_PATH = "/io/openthread/BorderRouter/wpan0"
_PROPERTIES = "org.freedesktop.DBus.Properties"
_POLICY = f"""<busconfig><policy user="root">
  <allow own_prefix="{_NAME}"/><allow send_interface="{_PROPERTIES}" send_member="Get"/>
</policy></busconfig>"""
_TUNSETIFF, _TUNSETPERSIST, _TUN_WITHOUT_HEADER = 0x400454CA, 0x400454CB, 0x1001
_ERRORS = {
    "NoBufs": 3,
    "InvalidArgs": 7,
    "InvalidState": 13,
    "Detached": 16,
    "NotFound": 23,
    "Already": 24,
    "NotImplemented": 12,
    "NotCapable": 27,
    "InvalidCommand": 35,
}
_LOCATORS = 2  # A build with the Backbone Router has one more than others.
_FIRMWARE = "OPENTHREAD/stand-in"
_TITLES = {
    "Channel": "channel",
    "Ext PAN ID": "extpanid",
    "Mesh Local Prefix": "prefix meshlocal",
    "Network Key": "networkkey",
    "Network Name": "networkname",
    "PAN ID": "panid",
}
_SCAN_HEAD = [
    "| Network Name     | Extended PAN     | PAN  | MAC Address      | Ch | dBm | LQI |",
    "+------------------+------------------+------+------------------+----+-----+-----+",
]


class Agent:
    """It starts the host's D-Bus, unless one runs that admits it. `networks` are the leaders in range.

    Without `dbus` it is the official image's build, whose /run is `folder`. With `ncp`, it is in NCP mode.
    """

    def __init__(self, host, rloc16, *networks, srp_server="auto", dbus=True, folder="/run", ncp=False):
        need_programs("dbus-daemon", "dbus-send")
        if not os.path.exists("/dev/net/tun"):
            missing("/dev/net/tun is not there")
        self.host, self.rloc16, self.networks, self.loop = host, rloc16, networks, networks[0].loop
        self.root = Path(f"/proc/{host.pid}/root")
        self.socket = self.root / folder.lstrip("/") / "openthread-wpan0.sock"
        self.socket.parent.mkdir(parents=True, exist_ok=True)
        self.dbus, self.ncp = dbus, ncp
        self.dataset = self.pending = self.leader = None  # The datasets are what survives a restart.
        self.extended_address = rloc16.to_bytes(8)
        self.commands = []
        self.refused = {}  # The start of a command: the error to answer it with, or None to hang up.
        self.joiner_hangs = False
        self.missing = ()  # The starts of routing commands that this build lacks.
        self.hosts = []  # Of its own SRP server.
        self.vlan = 1  # It hears the advertisements of the agents on the same.
        self.keeps_interface = False  # As with a wpan0 that was made beforehand.
        host.run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")  # As its installer does.
        self._default_server = srp_server
        self._bus = self._client = self._tun = None
        if dbus and not (self.root / "run/dbus/system_bus_socket").exists():
            folder = "/etc/dbus-1/system.d"
            host.run("sh", "-c", f"mount -t tmpfs tmpfs {folder} && cat >{folder}/agent.conf", input=_POLICY)
            host.start_dbus()

    def start(self):
        self.loop.run(self._start())
        return self

    def kill(self):
        """The socket's file stays, and so do the agent's entries in Network Data."""
        self.loop.call(self._kill)

    def cli(self, command):
        return self.loop.call(self._execute, command)

    def reconnect_bus(self):
        self.loop.run(self._connect_bus())

    def leave_bus(self):
        self.loop.call(self._bus.disconnect)

    async def _start(self):
        self.server, self.local, self.addresses, self.up = self._default_server, {}, set(), False
        self.routing = BorderRouter(self, self.missing)
        self._alocs, self._running, self._udp_port, self._udp_source = [], False, None, None
        self._published = None  # The preferred entry that its publisher holds.
        self.pan_id = self.dataset.pan_id if self.dataset else 0xFFFF
        self._tun = self.host.call(_open_tun)
        if self.keeps_interface:
            fcntl.ioctl(self._tun, _TUNSETPERSIST, 1)
        asyncio.get_running_loop().add_reader(self._tun, self._read_tun)
        self.socket.unlink(missing_ok=True)
        self._listener = await asyncio.start_unix_server(self._serve, self.socket)
        if self.dbus:
            await self._connect_bus()
        if self.dataset:
            self._execute("ifconfig up")
            self._execute("thread start")

    async def _connect_bus(self):
        self._bus = await MessageBus(f"unix:path={self.root}/run/dbus/system_bus_socket").connect()
        self._bus.add_message_handler(self._answer)
        await self._bus.request_name(f"{_NAME}.wpan0")

    def _kill(self):
        if self._tun is not None:
            self._detach()
            if self.keeps_interface:
                self._set_addresses(set())
            self._listener.close()
            if self._client:
                self._client.close()
            asyncio.get_running_loop().remove_reader(self._tun)
            os.close(self._tun)
            if self._bus:
                self._bus.disconnect()
            self._tun = self._bus = None

    # The mesh

    @property
    def role(self):
        if not self.leader:
            return "detached" if self._running else "disabled"
        if not (self.leader.has_routers and self.routing.eligible):
            return "child"
        return "leader" if self.leader.router_id == self.rloc16 >> 10 else "router"

    @functools.cached_property
    def link_local(self):
        shown = self.host.run("ip", "-6", "-brief", "address", "show", "eth0", "scope", "link").stdout
        return IPv6Address(shown.split()[2].partition("/")[0])

    def role_changed(self):
        self._signal("DeviceRole")

    def deliver(self, packet):
        if packet[42:44] != (53).to_bytes(2):  # That port is the agent's own DNS server's.
            os.write(self._tun, packet)

    def _read_tun(self):
        packet = os.read(self._tun, 2000)
        if self.leader:
            self.leader.heard(packet)

    def _attach(self):
        self._running = True
        key = self.dataset.network_key
        self.leader = next((n for n in self.networks if n.dataset.network_key == key), None)
        if self.leader:
            self.leader.agents.append(self)
            self._register()
            self.leader.evaluate()
        self._signal("DeviceRole")

    def _detach(self):
        if self.leader:
            self.leader.agents.remove(self)
        self.leader, self._running = None, False

    def _register(self):
        if self.leader:
            if self._publisher_wants_it():
                self.local[self._published] = b""
            else:
                self.local.pop(self._published, None)
            if self.server != "disabled":
                self.local.pop(b"\x5d", None)
                if self._server_is_wanted():
                    self.local[b"\x5d"] = self.dataset.mesh_local_prefix[0xE1D].packed + (53535).to_bytes(2)
            self.leader.register(self.rloc16, self.local)

    def _publisher_wants_it(self):
        """It adds its entry while there are fewer than two, and withdraws it for two of a higher version."""
        listed = [data for data, (_, servers) in self.leader.services.items() for _ in servers]
        if self._published in self.local:
            return sum(len(data) > 19 for data in listed) < 2
        return self._published is not None and sum(len(data) > 18 for data in listed) < 2

    def _server_is_wanted(self):
        return all(data == b"\x5d" or data[0] not in (0x5C, 0x5D) for data in self.leader.services)

    def network_data_changed(self):
        if (self._published in self.local) != self._publisher_wants_it():
            asyncio.get_running_loop().call_soon(self._register)
        if self.server != "disabled" and (b"\x5d" in self.local) != self._server_is_wanted():
            asyncio.get_running_loop().call_soon(self._register)
        # It keeps a locator for as long as it has a service with that ID.
        numbers = [number for number, servers in self.leader.services.values() if self.rloc16 in servers]
        kept = [number for number in self._alocs if number in numbers]
        self._alocs = [*kept, *(number for number in numbers if number not in kept)][:_LOCATORS]
        locators = {self.leader.locator(n) for n in [self.rloc16, *(0xFC10 + n for n in self._alocs)]}
        self._set_addresses(locators | self.leader.on_mesh_addresses(self.rloc16))

    def _set_addresses(self, wanted):
        steps = [f"address del {address}/64 dev wpan0" for address in self.addresses - wanted]
        added = sorted(wanted - self.addresses)
        steps += [f"address add {address}/64 dev wpan0 nodad preferred_lft 0" for address in added]
        if steps:
            self.host.run("ip", "-batch", "-", input="\n".join(["link set wpan0 up", *steps]))
        self.addresses = wanted

    # D-Bus

    def _property(self, name):
        if self.ncp and name != "DeviceRole":
            return None
        return {
            "DeviceRole": Variant("s", self.role),
            "ActiveDatasetTlvs": self.dataset and Variant("ay", self.dataset.to_wire()),
            "Eui64": Variant("t", self._eui64),
            "OtRcpVersion": Variant("s", _FIRMWARE),
            "LeaderData": self.leader
            and Variant(
                "(uyyyy)", [self.leader.partition_id, self.leader.weight, 1, 1, self.leader.router_id]
            ),
            "Rloc16": Variant("q", self.rloc16 if self.leader else 0xFFFE),
            "PartitionID": Variant("u", self.leader.partition_id if self.leader else 1),
            "NetworkData": Variant("ay", self.leader.network_data if self.leader else b""),
        }.get(name)

    @property
    def _eui64(self):
        return 0x18B4300000000000 + self.rloc16

    def _answer(self, message):
        if (message.path, message.interface, message.member) != (_PATH, _PROPERTIES, "Get"):
            return None
        if message.body[0] == _NAME and (value := self._property(message.body[1])):
            return Message.new_method_return(message, "v", [value])
        return Message.new_error(message, "io.openthread.Error.NotFound", "io.openthread.Error.NotFound")

    def _signal(self, name):
        if self._bus and self._bus.connected and (value := self._property(name)):
            body = [_NAME, {name: value}, []]
            self._bus.send(Message.new_signal(_PATH, _PROPERTIES, "PropertiesChanged", "sa{sv}as", body))

    # The command line

    async def _serve(self, reader, writer):
        if self._client:
            self._client.close()
        self._client = writer
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (command := (await reader.read(640)).decode().strip()) and not writer.is_closing():
                self.commands.append(command)
                if self.ncp:  # It goes to the dongle, whose firmware has no command line.
                    continue
                try:
                    for start, error in self.refused.items():
                        if command.startswith(start):
                            if error is None:
                                return
                            raise Refusal(error)
                    lines = [*self._execute(command), "Done"]
                except Refusal as refusal:
                    lines = [f"Error {_ERRORS[str(refusal)]}: {refusal}"]
                writer.write("".join(f"{line}\r\n" for line in lines).encode() + b"> ")
                if command.startswith("joiner start") and lines == ["Done"] and not self.joiner_hangs:
                    writer.write(f"Join {self._join(command.split()[2])}\r\n".encode())

    def _join(self, pskd):
        pans = (network for network in self.networks if self.pan_id in (0xFFFF, network.dataset.pan_id))
        network = next((network for network in pans if network.pskd), None)
        if not network or network.pskd != pskd:
            return "failed [Security]" if network else "failed [NotFound]"
        self._set_dataset(network.dataset)
        return "success"

    def _set_dataset(self, dataset):
        self.dataset = dataset
        self.pan_id = dataset.pan_id if dataset else self.pan_id
        self._signal("ActiveDatasetTlvs")

    def _execute(self, command):
        match command.split():
            case ["state"]:
                return [self.role]
            case ["state", "detached"] if not self._running:
                raise Refusal("InvalidState")
            case ["state", "detached"]:  # It attaches again at once.
                pass
            case ["eui64"]:
                return [f"{self._eui64:016x}"]
            case ["rcp", "version"]:
                return [_FIRMWARE]
            case ["rloc16"]:
                return [f"{self.rloc16 if self.leader else 0xFFFE:04x}"]
            case ["leaderdata"]:
                return self._leader_data()
            case ["netdata", "show", "-x"]:
                return [self.leader.network_data.hex() if self.leader else ""]
            case ["neighbor", "list"]:  # A child's parent is not listed.
                return [""]
            case ["networkname" | "extpanid" | "channel" | "panid"] | ["prefix", "meshlocal"]:
                return [_public_fields(self.dataset)[command]]
            case ["udp", *words]:
                self._udp_command(words)
            case ["ifconfig"]:
                return ["up" if self.up else "down"]
            case ["ifconfig", state]:
                self.up = state == "up"
            case ["thread", "start"] | ["joiner", "start", _] | ["discover"] if not self.up:
                raise Refusal("InvalidState")
            case ["joiner", "start", _] | ["networkkey" | "pskc" | "panid" | "extaddr", _] if self._running:
                raise Refusal("InvalidState")
            case ["extaddr", address]:
                self.extended_address = bytes.fromhex(address)
            case ["panid", number]:
                self.pan_id, self.pending = int(number, 16), None
                self._set_dataset(None)
            case ["thread", "start"]:
                if not self._running:
                    self._attach()
            case ["thread", "stop"] | ["detach", "async"]:
                self._detach()
                self._set_addresses(set())
                self._signal("DeviceRole")
            case ["discover"]:
                return _SCAN_HEAD + [_scan_row(network.dataset) for network in self.networks]
            case ["netdata", "publish", "dnssrp", "unicast", address, port, "0"]:
                self._publish(b"\x5d" + IPv6Address(address).packed + int(port).to_bytes(2))
            case ["netdata", "unpublish", "dnssrp"]:
                self._publish(None)
            case ["netdata", "register"]:
                self._register()
            case ["dataset", *words]:
                return self._dataset_command(words)
            case ["srp", "server", *words]:
                return self._server_command(words)
            case ["service", *words]:
                return self._service_command(words)
            case ["joiner", *_] | ["bbr", _] | ["networkkey" | "pskc", _]:
                pass
            case words:
                return self.routing.execute(words)
        return []

    def _publish(self, data):
        if data != self._published:
            self.local.pop(self._published, None)
            self._published = data
            self._register()

    def _leader_data(self):
        if not self.leader:
            raise Refusal("Detached")
        versions = ["Data Version: 1", "Stable Data Version: 1"]
        partition = [f"Partition ID: {self.leader.partition_id}", f"Weighting: {self.leader.weight}"]
        return [*partition, *versions, f"Leader Router ID: {self.leader.router_id}"]

    def _udp_command(self, words):
        match words:
            case ["open"] if self._udp_port is not None:
                raise Refusal("Already")
            case ["open"]:
                self._udp_port = 0
            case ["bind"]:
                raise Refusal("InvalidArgs")
            case ["bind", address, port]:
                self._udp_source, self._udp_port = IPv6Address(address), int(port)
            case ["send", address, port, text]:
                destination = IPv6Address(address)
                source = destination if self._udp_source.is_unspecified else self._udp_source
                if destination in self.addresses or self.routing.goes_to_own_host(source):
                    packet = udp_packet(source, self._udp_port, destination, int(port), text.encode())
                    os.write(self._tun, packet)
            case ["close"]:
                self._udp_port = None

    def _dataset_command(self, words):
        match words:
            case ["set", which, text]:
                try:
                    dataset = Dataset.from_text(text)
                except DatasetError:
                    raise Refusal("InvalidArgs") from None
                if which == "active":
                    self._set_dataset(dataset)
                else:
                    self.pending = dataset
            case [which, "-x"]:
                if not (dataset := self.dataset if which == "active" else self.pending):
                    raise Refusal("NotFound")
                return [dataset.to_wire().hex()]
            case ["active", "-ns"]:
                if not self.dataset:
                    raise Refusal("NotFound")
                fields = _public_fields(self.dataset) | {"networkkey": "[Redacted]"}
                return [f"{title}: {fields[command]}" for title, command in _TITLES.items()]
            case ["commit", "active"]:  # The buffer is never anything but clear.
                self._set_dataset(None)
            case ["commit", "pending"]:
                self.pending = None
        return []

    def _server_command(self, words):
        match words:
            case ["auto"]:
                return ["Enabled" if self.server == "auto" else "Disabled"]
            case ["state"] if self.server == "disabled" or (self.server == "auto" and not self.leader):
                return ["disabled"]
            case ["state"]:
                return ["running" if b"\x5d" in self.local else "stopped"]
            case ["host"]:
                return [line for name in self.hosts for line in (name, "    deleted: false")]
            case ["disable"]:
                if self.server != "disabled":
                    self.local.pop(b"\x5d", None)
                self.server = "disabled"
            case ["enable"]:
                self.server = "enabled"
            case ["auto", "enable"]:
                self.server = "auto"
        self._register()
        return []

    def _service_command(self, words):
        match words:
            case ["add", "44970", data, *server_data]:
                self.local[bytes.fromhex(data)] = bytes.fromhex("".join(server_data))
            case ["remove", "44970", data]:
                if self.local.pop(bytes.fromhex(data), None) is None:
                    raise Refusal("NotFound")
            case []:
                entries = self.local.items()
                return [f"44970 {d.hex()} {s.hex()} s {self.rloc16:04x} 0" for d, s in entries]
        return []


def _public_fields(dataset):
    groups = struct.unpack(">4H", dataset.mesh_local_prefix.network_address.packed[:8])
    return {
        "channel": str(dataset.channel),
        "extpanid": dataset.extended_pan_id.hex(),
        "prefix meshlocal": ":".join(f"{group:x}" for group in groups) + "::/64",
        "networkname": dataset.network_name.decode(),
        "panid": f"0x{dataset.pan_id:04x}",
    }


def _scan_row(dataset):
    names = f"{dataset.network_name.decode():16} | {dataset.extended_pan_id.hex()} | {dataset.pan_id:04x}"
    return f"| {names} | {'ab' * 8} | {dataset.channel:2} | -20 |   0 |"


def _open_tun():
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", b"wpan0", _TUN_WITHOUT_HEADER))
    return tun
