"""A stand-in for the agent's command line while it pings, and what holds it to the real one."""

import asyncio
import contextlib
import re
import time
from ipaddress import IPv6Address
from pathlib import Path

from tests.thread.otbr.transcript import DATA, Conversation

RECORDING = DATA / "otbr-agent-ping.json"

_HISTORY_SIZE = 32
_VARYING = (
    (r"fd[0-9a-f]{2}:[0-9a-f:]+", "<address>"),
    (r"\d\d:\d\d:\d\d\.\d{3}", "<age>"),
    (r"checksum:0x\w+|from:0x\w+", "<any>"),
)


class _Pinging(Conversation):
    def note(self, question, answer):
        for pattern, name in _VARYING:
            question, answer = re.sub(pattern, name, question), re.sub(pattern, name, answer)
        self.lines.append([question, answer])

    def unasked(self, seconds):
        time.sleep(seconds)
        self.socket.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            self.note("then comes", self.socket.recv(4096).decode())
        self.socket.settimeout(60)


def play(host, neighbour):
    """`neighbour` is the locator of a router that answers."""
    talk, nobody = _Pinging(host), IPv6Address(neighbour) + 77
    talk.ask(f"ping {neighbour}")
    talk.say("history rx list 1", f"ping async {nobody} 8 1 0.2 64 0.5", "ping stop")
    talk.unasked(0.7)

    talk.socket.sendall(f"ping {nobody} 8 1 0.2 64 0.5\n".encode())
    time.sleep(0.1)
    displaced = talk.socket
    talk.connect()
    talk.note("another client asks during a ping", talk.ask("state"))
    displaced.close()
    talk.socket.close()
    return talk.lines


class PingingAgent:
    """`delays` has, for each address that answers, how long that takes."""

    def __init__(self, host, delays, has_history=True):
        self.socket = Path(f"/proc/{host.pid}/root/run/openthread-wpan0.sock")
        self.delays, self.has_history = delays, has_history
        self.history = []
        self._client = self.ping = None
        self.is_pending = False

    async def start(self):
        self.listener = await asyncio.start_unix_server(self._serve, self.socket)

    def hear(self, source, kind="ICMP6(EchoReply)", age=0.0):
        self.history = [(time.monotonic() - age, kind, source), *self.history][:_HISTORY_SIZE]

    async def _serve(self, reader, writer):
        if self._client:
            self._client.close()
        self._client = writer
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (command := (await reader.read(640)).decode()) and not writer.is_closing():
                if not self.is_pending:
                    self._execute(command.split())

    def _print(self, *lines):
        prompt = "> " * bool(re.match("Done|Error", lines[-1]))
        if not self._client.is_closing():
            self._client.write("".join(f"{line}\r\n" for line in lines).encode() + prompt.encode())

    def _execute(self, words):
        match words:
            case ["state"]:
                self._print("child", "Done")
            case ["rloc16"]:
                self._print("2c01", "Done")
            case ["history", "rx", "list", count] if self.has_history:
                self._print(*self._listed(int(count)), "Done")
            case ["ping", "stop"]:
                self.ping.cancel()
                self._print("Done")
            case ["ping", "async", *arguments]:
                self._send(*arguments)
                self._print("Done")
            case ["ping", *arguments]:
                self.is_pending = True
                self._send(*arguments)
            case _:
                self._print("Error 35: InvalidCommand")

    def _send(self, address, size=8, count=1, interval=1, hop_limit=64, timeout=3):
        target = IPv6Address(address)
        delays = {node: delay for node, delay in self.delays.items() if target.is_multicast or node == target}
        for node, delay in delays.items():
            asyncio.get_running_loop().call_later(delay, self.hear, node)
        duration = delays.get(target, float(timeout))
        self.ping = asyncio.get_running_loop().call_later(duration, self._sum_up, len(delays))

    def _sum_up(self, received):
        loss = "" if received else " Packet loss = 100.0%."
        self._print(f"1 packets transmitted, {received} packets received.{loss}", *["Done"] * self.is_pending)
        self.is_pending = False

    def _listed(self, count):
        for heard, kind, source in self.history[:count]:
            days, rest = divmod(time.monotonic() - heard, 86400)
            clock = f"{rest // 3600:02.0f}:{rest // 60 % 60:02.0f}:{rest % 60:06.3f}"
            yield f"{days:.0f} days {clock}" if days else clock
            yield f"    type:{kind} len:16 checksum:0xacda sec:yes prio:norm rss:-20 from:0x2c00 radio:15.4"
            yield f"    src:[{source}]:0"
            yield "    dst:[fd00:db80:0:0:0:ff:fe00:2c01]:0"
