"""What a controller on the LAN sees, through `avahi-browse` and through python-zeroconf.

Run as a module, this is the zeroconf watcher: it prints one JSON line for each event.
"""

import asyncio
import json
import re
import signal
import sys
import time
from ipaddress import ip_address
from typing import NamedTuple

from tests.lab.process import eventually


class Resolved(NamedTuple):
    host: str  # Without `.local`.
    port: int
    txt: frozenset  # Of strings such as "T=0".
    addresses: frozenset  # Of strings.


class Event(NamedTuple):
    kind: str  # "add", "update" or "remove".
    instance: str
    data: Resolved | None = None  # Of an update.


def _matches(data, expected):
    wanted = {key: frozenset(v) if key in ("txt", "addresses") else v for key, v in expected.items()}
    return data is not None and all(getattr(data, key) == value for key, value in wanted.items())


class _Watcher:
    @property
    def instances(self):
        """The labels that are there now."""
        present = set()
        for kind, instance, _ in self.events:
            if kind != "update":
                (present.add if kind == "add" else present.discard)(instance)
        return present

    @property
    def removals(self):
        return [event.instance for event in self.events if event.kind == "remove"]

    def wait_for(self, instance, timeout=45.0, **expected):
        """Wait until `instance` resolves, with the given fields of `Resolved`, and return them all."""
        seen = None

        def found():
            nonlocal seen
            seen = self.resolve(instance) if instance in self.instances else None
            return _matches(seen, expected) and seen

        return eventually(found, timeout, lambda: f"{self}: {instance} {expected}; {seen} {self.events[-9:]}")

    def wait_gone(self, instance, timeout=45.0):
        eventually(lambda: instance not in self.instances, timeout, f"{self} to lose {instance}")

    def __str__(self):
        return type(self).__name__


class AvahiWatcher(_Watcher):
    """`avahi-browse` resolves an instance once, when it appears. `resolve` asks Avahi anew."""

    def __init__(self, host, service_type, resolve=True):
        self.host = host
        self.service_type = service_type
        if not host.avahi:
            host.start_avahi()
        self.process = host.spawn("avahi-browse", "-pkr" if resolve else "-pk", service_type)

    @property
    def events(self):
        """Avahi reports each interface and IP version by itself, and so each event may come twice."""
        return _read_avahi(self.process.output)

    def resolve(self, instance):
        """With every address that Avahi has cached. None if it has none."""
        output = self.host.run("avahi-browse", "-pkrc", self.service_type).stdout
        found = {event.data for event in _read_avahi(output) if event[:2] == ("update", instance)}
        if len({data[:3] for data in found}) != 1:  # The IP versions do not agree yet.
            return None
        data = found.pop()
        return data._replace(addresses=self.cached_addresses(data.host))

    def cached_addresses(self, host):
        daemon = self.host.avahi
        start = len(daemon.output)
        for _ in range(2):  # The start of the second dump shows that the first is whole.
            dumps = daemon.output[start:].count(";;; ZONE DUMP FOLLOWS")
            daemon.popen.send_signal(signal.SIGUSR1)
            eventually(lambda n=dumps: daemon.output[start:].count(";;; ZONE DUMP FOLLOWS") > n)
        pattern = rf"^{re.escape(host)}\.local\tIN\t(?:A|AAAA) (\S+)"
        return frozenset(re.findall(pattern, daemon.output[start:], re.MULTILINE | re.IGNORECASE))


def _unescape(text):
    def byte(match):
        return bytes([int(match[1])]) if match[1].isdigit() else match[1]

    return re.sub(rb"\\(\d{3}|.)", byte, text.encode()).decode(errors="replace")


def _read_avahi(output):
    events = []
    for line in output.split("\n")[:-1]:
        fields = line.split(";", 9)
        if fields[0] in ("+", "-"):
            events.append(Event("add" if fields[0] == "+" else "remove", _unescape(fields[3])))
        elif fields[0] == "=" and len(fields) == 10:
            txt = frozenset(map(_unescape, re.findall(r'"((?:[^"\\]|\\.)+)"', fields[9])))
            data = Resolved(fields[6].removesuffix(".local"), int(fields[8]), txt, frozenset([fields[7]]))
            events.append(Event("update", _unescape(fields[3]), data))
    return events


class ZeroconfWatcher(_Watcher):
    def __init__(self, host, service_type):
        self.process = host.spawn_module("tests.lab.browser", service_type)
        self.process.wait_for("^ready")

    @property
    def events(self):
        lines = (json.loads(line) for line in self.process.output.split("\n")[:-1] if line.startswith("["))
        return [
            Event(kind, instance, data and Resolved(*data[:2], *map(frozenset, data[2:])))
            for kind, instance, data in lines
        ]

    def resolve(self, instance):
        """What its cache holds, which may be without addresses."""
        return next((event.data for event in reversed(self.events) if event.instance == instance), None)


class Browser:
    """Both watchers on one host, whose Avahi is started if need be."""

    def __init__(self, host, service_type="_matter._tcp"):
        self.avahi = AvahiWatcher(host, service_type)
        self.zeroconf = ZeroconfWatcher(host, service_type)
        self.watchers = self.zeroconf, self.avahi

    @property
    def instances(self):
        """The labels that both see."""
        return self.avahi.instances & self.zeroconf.instances

    @property
    def removals(self):
        """Every removal that either has seen."""
        return self.avahi.removals + self.zeroconf.removals

    def wait_for(self, instance, timeout=45.0, **expected):
        return [watcher.wait_for(instance, timeout, **expected) for watcher in self.watchers][-1]

    def wait_gone(self, instance, timeout=45.0):
        for watcher in self.watchers:
            watcher.wait_gone(instance, timeout)


async def _watch(service_type):
    from zeroconf import DNSOutgoing, DNSQuestion, IPVersion, ServiceStateChange, current_time_millis
    from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

    zeroconf = AsyncZeroconf(ip_version=IPVersion.All).zeroconf
    suffix = "." + service_type.split("._sub.")[-1] + ".local."
    known, asked = {}, {}

    def report(kind, name, data=None):
        print(json.dumps([kind, name[: -len(suffix)], data]), flush=True)

    def changed(name, state_change, **_):
        if state_change is ServiceStateChange.Added:
            known[name] = None
            report("add", name)
        elif state_change is ServiceStateChange.Removed:
            known.pop(name, None)
            report("remove", name)

    def cached(name, *types):
        now = current_time_millis()
        records = [r for r in zeroconf.cache.entries_with_name(name) if r.type in types]
        records = [record for record in records if not record.is_expired(now)]
        if not records and time.monotonic() > asked.get((name, types), 0):
            asked[name, types] = time.monotonic() + 2
            query = DNSOutgoing(0)
            for rtype in types:
                query.add_question(DNSQuestion(name, rtype, 1))
            zeroconf.async_send(query)
        return records

    def resolve(name):
        services, texts = cached(name, 33), cached(name, 16)
        if len(services) != 1 or len(texts) != 1:  # Of two, one is yet to be flushed.
            return None
        text, strings = texts[0].text, []
        while text:
            strings.append(text[1 : 1 + text[0]].decode(errors="replace"))
            text = text[1 + text[0] :]
        addresses = sorted({str(ip_address(record.address)) for record in cached(services[0].server, 1, 28)})
        return [
            services[0].server.removesuffix(".local."),
            services[0].port,
            [*filter(None, strings)],
            addresses,
        ]

    browser = AsyncServiceBrowser(zeroconf, f"{service_type}.local.", handlers=[changed])
    await zeroconf.async_wait_for_start()
    print("ready", flush=True)
    while browser:
        await asyncio.sleep(0.1 + len(known) / 1000)
        for name, old in known.items():
            if (new := resolve(name)) and new != old:
                known[name] = new
                report("update", name, new)


if __name__ == "__main__":
    asyncio.run(_watch(sys.argv[1]))
