"""A real service on a stand-in radio, in a mesh of named devices."""

from tests.lab.device import Device
from tests.lab.process import eventually
from tests.lab.router import Router


class House:
    def __init__(self, network, mesh):
        self.mesh = mesh
        self.residents, self.devices = {}, {}
        self._network = network
        with mesh.network() as radio:
            self.plan = radio.furnish()
        (self.leader,) = self.plan.routers.values()

    def start(self, name):
        config = {"http": {"enabled": True}, "thread": {"child_timeout": 8}}
        flags = "--device", self.mesh.radio().path, "--mdns", "builtin"
        router = Router(self._network.host(name), *flags, config=config).start()
        router.cli("join", "--dataset", "-", input=self.mesh.dataset)
        return router

    def add_router(self, alias, *neighbours, **fields):
        near = [self.residents[name] for name in neighbours] or [self.leader]
        with self.mesh.network():
            self._keep(alias, self.plan.router(*near, **fields))

    def add_child(self, alias, parent=None, **fields):
        with self.mesh.network():
            self._keep(alias, self.plan.child(self.residents.get(parent, self.leader), **fields))

    def drop(self, alias):
        with self.mesh.network():
            for router in self.plan.routers.values():
                router.children = [child for child in router.children if child is not self.residents[alias]]

    def register(self, router):
        for alias, device in self.devices.items():
            device.register(router)
            router.ask("name", host=device.name, alias=alias)

        def is_mapped():
            return sum(node["alias"] is not None for node in router.ask("mesh")["nodes"]) == len(self.devices)

        eventually(is_mapped, 120)

    def _keep(self, alias, resident):
        device = self.devices[alias] = Device.matter(len(self.devices) + 1)
        device.name = resident.ext_address.hex().upper()
        resident.addresses = device.addresses
        self.residents[alias] = resident
