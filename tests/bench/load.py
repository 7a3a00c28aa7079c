"""Distinct, signed, Matter-shaped updates over UDP, and what they cost."""

import os
import socket
import statistics
import time
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from otbr_srpl.srp.request import read_answer
from tests.lab.device import Device

FIRST_RETRY = 1.8  # OpenThread's client waits this long.
IN_FLIGHT = 32


class Result(NamedTuple):
    delays: list[float]  # Of the updates that got NOERROR.
    failed: int  # Refused, or never answered.
    seconds: float

    @property
    def rate(self):
        return len(self.delays) / self.seconds


def devices(count, first=1):
    return [Device.matter(node) for node in range(first, first + count)]


class Load:
    """`host` is the test host to send from, or None for this machine."""

    def __init__(self, server, host=None):
        family = socket.AF_INET6 if ":" in server[0] else socket.AF_INET
        arguments = family, socket.SOCK_DGRAM
        self._socket = host.call(socket.socket, *arguments) if host else socket.socket(*arguments)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.connect(server)
        self._last_id = 0

    def sign(self, senders):
        """At most 65,535 at a time, since an answer is told by its ID."""
        wires = []
        for device in senders:
            self._last_id = self._last_id % 0xFFFF + 1
            wires.append(device.update(message_id=self._last_id))
        return wires

    def send(self, wires, in_flight=IN_FLIGHT, interval=0.0, patience=5.0):
        """Nothing is sent twice. With `interval`, updates leave at that pace, answered or not."""
        start, waiting, delays, position = time.perf_counter(), {}, [], 0
        while position < len(wires) or waiting:
            due = start + position * interval - time.perf_counter()
            may_send = position < len(wires) and (interval or len(waiting) < in_flight)
            if may_send and due <= 0:
                waiting[wires[position][:2]] = time.perf_counter()
                self._socket.send(wires[position])
                position += 1
                continue
            self._socket.settimeout(due if may_send else patience)
            try:
                reply = self._socket.recv(2048)
            except TimeoutError:
                if may_send:
                    continue
                break
            sent = waiting.pop(reply[:2], None)
            if sent and read_answer(reply).rcode == 0:
                delays.append(time.perf_counter() - sent)
        return Result(delays, len(wires) - len(delays), time.perf_counter() - start)

    def must_send(self, senders, **options):
        result = self.send(self.sign(senders), **options)
        assert not result.failed, f"{result.failed} of {len(senders)} updates failed"
        return result


def bare_verification(count=2000):
    """Seconds of CPU for one P-256 verification of an update's length, with the key already loaded."""
    key, algorithm = ec.generate_private_key(ec.SECP256R1()), ec.ECDSA(hashes.SHA256())
    message = Device.matter(1).update()
    public, signature, start = key.public_key(), key.sign(message, algorithm), time.process_time()
    for _ in range(count):
        public.verify(signature, message, algorithm)
    return (time.process_time() - start) / count


def disk_sync(folder, interval, count=200):
    """The median time to append a page to a file and sync it. A disk that has been idle takes longer."""
    times = []
    with open(folder / "sync-probe", "wb", buffering=0) as file:
        for _ in range(count):
            time.sleep(interval)
            start = time.perf_counter()
            file.write(bytes(4096))
            os.fdatasync(file.fileno())
            times.append(time.perf_counter() - start)
    return statistics.median(times)


def cpu(pid):
    """Seconds of CPU that a process's threads have used."""
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def resident(pid):
    """In MiB."""
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / (1 << 20)
