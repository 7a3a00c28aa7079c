"""What Thread 1.3's SRP certification cases cover, judged from the mesh and from the LAN.

These follow the cases' subjects, not the Thread Group's scripts. Passing them certifies nothing.
"""

from dataclasses import replace

import pytest

from hw.rig import Service, eventually, stays
from otbr_srpl.wire.message import Message

SHORT_LEASES = "[srp]\nmin_lease = 5\nmin_key_lease = 5"
KEY = 25
MESSAGE_ID_SIZE, SIGNATURE_SIZE = 2, 64


class Home:
    """One router and one device, with the checks that every case makes."""

    def __init__(self, bench, link, config=""):
        self.bench, self.lan = bench, bench.lan
        self.router = bench.router(link, config)
        self.device = bench.device()
        self.addresses = self.device.routable_addresses()
        self.host = bench.name("host")
        self.service = Service(bench.name("one"), "_thread-test._udp", 55551, {"a": "1"})
        self.second = Service(bench.name("two"), "_thread-test._udp", 55552, {"b": "2"})

    def check_found(self, service, host=None, addresses=None):
        host, addresses = host or self.host, addresses or self.addresses
        self.lan.wait_found(service, host, addresses)
        assert service.instance in self.lan.instances(service.type)
        if self.router.dns_server == "firmware":
            return
        if self.router.dns_server == "service":
            assert service.instance in self.device.browse(service.type)
        found = self.device.resolve_service(service.instance, service.type)
        assert (found.host, found.port, found.txt) == (host, service.port, service.txt)
        assert self.device.resolve(host) == addresses

    def check_gone(self, service):
        self.lan.wait_gone(service)
        eventually(
            lambda: service.instance not in self.device.browse(service.type), 20, "the mesh to lose it"
        )

    def check_host_gone(self):
        eventually(lambda: not self.lan.addresses(self.host), what="the host to leave the LAN")
        assert not self.router.lists(self.host)

    def try_as(self, rival, host, service):
        """How the registrar answers another device that wants these names."""
        rival.drop_host()
        before = len(rival.srp_results)
        rival.register(host, service, wait=False)
        result = rival.wait_srp_result(before)
        if result != "OK":
            rival.drop_host()
        return result

    def latest_update(self):
        """What the device really sent, where the radio is captured."""
        rows = self.bench.tshark("udp && !mle && !coap", "udp.payload")
        payloads = [bytes.fromhex(payload.replace(":", "")) for (payload,) in rows]
        return [payload for payload in payloads if payload[2:3] == b"\x28"][-1]


@pytest.fixture
def home(bench, link):
    return Home(bench, link)


@pytest.fixture
def hasty_home(bench, link):
    return Home(bench, link, SHORT_LEASES)


def test_a_single_service(home):
    service = replace(home.service, priority=1, weight=2)
    browser = home.lan.browse(service.type)
    home.device.register(home.host, service)
    home.check_found(service)
    srv = home.lan.ask(f"{service.instance}.{service.type}.local.", "SRV")
    assert srv == {f"1 2 {service.port} {home.host}.local."}
    browser.wait_resolved(service.instance)

    home.device.replace(service := replace(service, port=55559, txt={"a": "2", "c": ""}))
    home.check_found(service)
    assert service.instance not in browser.removals
    assert set(home.device.srp_results) == {"OK"}


def test_an_instance_name_with_dots_spaces_and_accents(home):
    service = replace(home.service, instance=home.bench.name("Küche v1.2 (Süd)"), txt={})
    browser = home.lan.browse(service.type)
    home.device.register(home.host, service)
    home.check_found(service)
    assert browser.wait_resolved(service.instance) == service.at(home.host, home.addresses)


def test_name_conflicts(home):
    rival, other_host = home.bench.device(), home.bench.name("other")
    home.device.register(home.host, home.service)

    assert home.try_as(rival, home.host, home.second) == "Duplicated"
    assert home.try_as(rival, home.host.upper(), home.second) == "Duplicated"
    assert home.try_as(rival, other_host, replace(home.service, port=1)) == "Duplicated"
    assert [host["name"] for host in home.router.hosts()] == [home.host]
    home.check_found(home.service)
    home.check_gone(home.second)

    assert home.try_as(rival, other_host, home.second) == "OK"
    home.check_found(home.second, other_host, rival.routable_addresses())
    home.check_found(home.service)


def test_a_name_that_a_lan_host_has_stays_its_own(home):
    owner = replace(home.service, port=8080, txt={"lan": "1"})
    publisher = home.lan.publish(owner)
    home.device.register(home.host, home.service)  # A reply never waits for the LAN.
    eventually(lambda: "conflict" in home.router.cli("show", home.host).stdout, what="the conflict to show")
    stays(lambda: getattr(home.lan.lookup(owner), "port", None) == owner.port, 5, "the LAN host has its name")

    publisher.stop()
    home.lan.wait_found(home.service, home.host, home.addresses, timeout=180)


def test_renewals_keep_a_service_and_the_lease_ends_it(hasty_home):
    home, browser = hasty_home, hasty_home.lan.browse(hasty_home.service.type)
    home.device.register(home.host, home.service, lease=15)
    home.check_found(home.service)
    eventually(lambda: home.device.srp_results.count("OK") >= 5, what="renewals beyond the first lease")
    home.check_found(home.service)
    assert home.service.instance in browser.present - browser.removals

    home.device.drop_host()
    browser.wait_removed(home.service.instance)
    home.check_gone(home.service)
    home.check_host_gone()


def test_a_real_renewal_is_known_by_its_bytes(hasty_home):
    """The benchmark's renewals are such, and its figures hold for no others."""
    home = hasty_home
    home.device.register(home.host, home.service, lease=15)
    home.device.add(home.second)
    updates = set()
    for answers in range(3, 7):
        eventually(lambda answers=answers: home.device.srp_results.count("OK") >= answers, what="a renewal")
        updates.add(home.latest_update())
    assert len(updates) > 1
    assert len({update[MESSAGE_ID_SIZE:-SIGNATURE_SIZE] for update in updates}) == 1


def test_each_service_has_its_own_lease(hasty_home):
    home = hasty_home
    home.device.register(home.host, home.service, lease=15)
    home.check_found(home.service)
    home.device.drop(home.service)
    home.device.cli("srp client leaseinterval 3600")
    home.device.add(home.second)

    home.check_gone(home.service)
    home.check_found(home.second)


def test_the_key_lease_holds_the_names_after_the_lease(hasty_home):
    home, rival = hasty_home, hasty_home.bench.device()
    home.device.register(home.host, home.service, lease=10, key_lease=70)
    home.device.drop_host()
    home.check_host_gone()
    eventually(lambda: not home.router.lists(home.host), what="the lease to end")

    assert home.try_as(rival, home.host, home.second) == "Duplicated"
    assert home.try_as(rival, home.bench.name("other"), home.service) == "Duplicated"
    eventually(lambda: not home.router.host(home.host, held=True), what="the key lease to end")
    assert home.try_as(rival, home.host, home.service) == "OK"
    home.check_found(home.service, addresses=rival.routable_addresses())


def test_a_device_obeys_the_lease_that_it_is_granted(bench, link):
    home = Home(bench, link, SHORT_LEASES + "\nmax_lease = 15\nmax_key_lease = 60")
    home.device.register(home.host, home.service, lease=7200)
    granted = home.router.host(home.host)
    assert granted["expires_in"] <= 15 < granted["key_expires_in"] <= 60
    eventually(lambda: home.device.srp_results.count("OK") >= 4, what="renewals at the granted pace")
    home.check_found(home.service)


@pytest.mark.parametrize("first", ["present", "omitted"])
def test_service_key_records(home, first):
    """A service without a KEY record belongs to its host's key, and may be updated either way."""
    rival, service = home.bench.device(), home.service
    for step, present in enumerate([first == "present", first != "present"]):
        home.device.reference_command(f"srp client service key {'enable' if present else 'disable'}")
        if step == 0:
            home.device.register(home.host, service)
        else:
            home.device.replace(service := replace(service, txt={"a": "2"}))
        if home.bench.simulated:
            records = Message.from_wire(home.latest_update()).authorities
            assert sum(record.rtype == KEY for record in records) == 1 + present
        home.check_found(service)
        assert home.try_as(rival, home.bench.name("other"), service) == "Duplicated"


@pytest.mark.parametrize("first", ["compressed", "uncompressed"])
def test_name_compression(home, first):
    service = home.service
    for step, compressed in enumerate([first == "compressed", first != "compressed"]):
        home.device.reference_command(f"dns compression {'enable' if compressed else 'disable'}")
        if step == 0:
            home.device.register(home.host, service)
        else:
            home.device.replace(service := replace(service, port=55559))
        if home.bench.simulated:
            assert (home.latest_update().count(b"\7default\7service\4arpa\0") == 1) == compressed
        home.check_found(service)
    home.device.remove(service)
    home.check_gone(service)


def test_removing_some_services(home):
    rival, browser = home.bench.device(), home.lan.browse(home.service.type)
    home.device.register(home.host, home.service, home.second)
    home.check_found(home.service)
    home.check_found(home.second)

    home.device.remove(home.service)
    browser.wait_removed(home.service.instance)
    home.check_gone(home.service)
    home.check_found(home.second)
    assert home.second.instance not in browser.removals
    assert home.try_as(rival, home.bench.name("other"), home.service) == "Duplicated"

    home.device.add(home.service)
    home.check_found(home.service)


@pytest.mark.parametrize("key", ["kept", "forgotten"])
def test_removing_the_host(home, key):
    rival, browser = home.bench.device(), home.lan.browse(home.service.type)
    home.device.register(home.host, home.service, home.second)
    home.check_found(home.second)
    browser.wait_resolved(home.second.instance)

    home.device.remove_host(forget_key=key == "forgotten")
    for service in (home.service, home.second):
        browser.wait_removed(service.instance)
        home.check_gone(service)
    home.check_host_gone()
    assert home.try_as(rival, home.host, home.service) == ("Duplicated" if key == "kept" else "OK")
    if key == "forgotten":
        home.check_found(home.service, addresses=rival.routable_addresses())


def test_more_services_than_fit_one_update(home):
    services = [
        replace(home.service, instance=home.bench.name(f"s{n}"), txt={"k": "v" * 55}) for n in range(12)
    ]
    home.device.register(home.host, *services)
    assert len(home.device.srp_results) > 1
    assert len(home.router.host(home.host)["services"]) == len(services)
    for service in services:
        home.lan.wait_found(service, home.host, home.addresses)
    if home.router.dns_server == "service":
        assert set(home.device.browse(home.service.type)) >= {service.instance for service in services}


def test_a_device_reboots_as_matter_does(home):
    """At each boot it removes its host, known or not, and registers only once that has succeeded."""
    for service in (home.service, home.second):
        home.device.cli("srp client autostart enable")
        home.device.cli(f"srp client host name {home.host}")
        home.device.remove_host()
        home.device.register(home.host, service)
        home.check_found(service)
        home.device.reboot()
    home.check_gone(home.service)


@pytest.mark.parametrize("end", ["stop", "kill", "power_off"])
def test_a_router_reboots_and_remembers(home, end):
    rival, browser = home.bench.device(), home.lan.browse(home.service.type)
    home.device.register(home.host, home.service)
    browser.wait_resolved(home.service.instance)
    home.device.drop_host()  # Only the router's disk knows the service now.

    getattr(home.router, end)()
    home.router.power_on() if end == "power_off" else home.router.start()
    home.router.wait_published()
    home.lan.wait_found(home.service, home.host, home.addresses)
    assert home.service.instance not in browser.removals
    assert home.try_as(rival, home.host, home.second) == "Duplicated"
    home.device.register(home.host, home.second)
    home.check_found(home.service)
    home.check_found(home.second)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_router_that_lost_its_disk_makes_devices_register_again(home, end):
    home.device.register(home.host, home.service)
    getattr(home.router, end)()
    home.router.wipe()
    home.router.start()
    home.router.join()
    home.router.wait_listed(home.host, timeout=400)  # The next renewal is two hours away.
    home.check_found(home.service)


def test_address_updates(home):
    browser = home.lan.browse(home.service.type)
    one, two, three = (str(home.bench.prefix[number]) for number in (1, 2, 3))
    home.device.register(home.host, home.service, addresses=[one])
    home.check_found(home.service, addresses={one})
    for addresses in ({one, two}, {two}, {three}):
        home.device.set_addresses(sorted(addresses))
        home.check_found(home.service, addresses=addresses)
        eventually(lambda: home.lan.cached_address(home.host) in addresses, 20, "caches to follow")  # noqa: B023
    assert home.service.instance in browser.present - browser.removals


def test_mesh_local_and_link_local_addresses_stay_off_the_lan(home):
    (routable, *_), mesh_local = home.addresses, home.device.value("ipaddr mleid")
    home.device.register(home.host, home.service, addresses=[mesh_local, routable])
    home.lan.wait_found(home.service, home.host, {routable})
    home.device.set_addresses([home.device.value("ipaddr linklocal"), mesh_local])
    eventually(lambda: not home.lan.addresses(home.host), what="no address on the LAN")
    assert set(home.device.srp_results) == {"OK"}


def test_the_mesh_gets_a_new_prefix(home):
    home.device.register(home.host, home.service)
    home.check_found(home.service)
    old = home.bench.prefix
    home.bench.leader.cli(f"prefix add {old.network_address + (1 << 64)}/64 paros med")
    home.bench.leader.cli(f"prefix remove {old}")
    home.bench.leader.cli("netdata register")

    def followed():
        addresses = home.lan.addresses(home.host)
        return addresses - home.addresses and addresses <= home.device.routable_addresses()

    eventually(followed, what="the new address on the LAN")


def test_subtypes(home):
    service, browser = home.service, home.lan.browse(f"_red._sub.{home.service.type}")
    for step, subtypes in enumerate([("_red", "_green"), ("_green", "_blue"), ()]):
        service = replace(service, subtypes=subtypes)
        home.device.replace(service) if step else home.device.register(home.host, service)
        home.check_found(service)
        check_subtypes(home, service, subtypes)
    assert service.instance in browser.removals

    home.device.replace(service := replace(service, subtypes=("_red",)))
    check_subtypes(home, service, ("_red",))
    home.device.remove(service)
    check_subtypes(home, service, ())


def check_subtypes(home, service, expected):
    for look in [home.lan.instances] + [home.device.browse] * (home.router.dns_server == "service"):

        def found(look=look):
            return tuple(
                s for s in ("_red", "_green", "_blue") if service.instance in look(f"{s}._sub.{service.type}")
            )

        eventually(lambda: found() == expected, 30, lambda: f"{expected} from {look.__name__}, not {found()}")  # noqa: B023
