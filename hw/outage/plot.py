"""A timeline of one event as SVG: for each set-up and controller, the run with the median outage."""

import re

from hw.outage.figures import BOTH, UNNAMED, UNREACHABLE
from hw.rig.hosts import KINDS

SECONDS = 160

_LEFT, _SCALE, _ROW, _TOP = 270, 4, 20, 56
_SETUPS = {
    "stock": "Stock agents",
    "defaults": "otbr-srpl",
    "take_leadership": "take_leadership",
    "two_stock": "Two stock",
    "hub_and_pi": "Hub and Pi",
    "hub_and_dongle": "Hub and dongle",
}
_HOSTS = {
    "probing": "probes its routers",
    "forwarding": "forwards IPv6",
    "networkmanager": "NetworkManager 1.42",
    "nm152": "NetworkManager 1.52",
    "nm152-forwarding": "1.52, forwards IPv6",
}
_WELL, _LOST, _NAMELESS = "#d9eadb", "#c0392b", "#e0a030"


def timeline(measurements, event):
    shapes, y = [_text(10, 20, event.capitalize(), 'font-weight="bold"'), *_legend()], _TOP
    for setup, title in _SETUPS.items():
        rows = [(kind, _median_run(measurements, event, setup, kind)) for kind in KINDS]
        rows = [(kind, run) for kind, run in rows if run]
        if not rows:
            continue
        shapes.append(_text(10, y + 12, title, 'font-weight="bold"'))
        for kind, run in rows:
            shapes += _row(run, _HOSTS[kind], y)
            y += _ROW
        y += _ROW // 2
    for second in range(0, SECONDS + 1, 20):
        shapes.append(_text(_LEFT + second * _SCALE, y + 6, f"{second} s", 'text-anchor="middle"'))
    size = f'width="{_LEFT + SECONDS * _SCALE + 60}" height="{y + 18}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])


def _median_run(measurements, event, setup, kind):
    runs = [m for m in measurements if (m.event, m.setup, m.controller) == (event, setup, kind)]
    return sorted(runs, key=lambda run: run.unreachable())[len(runs) // 2] if runs else None


def _row(run, label, y):
    worst = max(run.timelines, key=lambda host: run.unreachable([host]))
    marks = run.timelines[worst][:SECONDS]
    yield _text(_LEFT - 8, y + 12, label, 'text-anchor="end"')
    yield _bar(_LEFT, y, SECONDS * _SCALE, 16, _WELL)
    for kinds, top, height, colour in (
        (UNREACHABLE + BOTH, y, 16, _LOST),
        (UNNAMED + BOTH, y + 11, 5, _NAMELESS),
    ):
        for gap in re.finditer(f"[{kinds}]+", marks):
            yield _bar(_LEFT + gap.start() * _SCALE, top, len(gap[0]) * _SCALE, height, colour)
    yield _text(_LEFT + SECONDS * _SCALE + 8, y + 12, f"{run.unreachable()} s")


def _legend():
    keys = ((_WELL, "reached"), (_LOST, "unreachable"), (_NAMELESS, "unnamed"))
    for number, (colour, meaning) in enumerate(keys):
        x = _LEFT + 120 * number
        yield _bar(x, 32, 14, 12, colour)
        yield _text(x + 20, 42, meaning)


def _bar(x, y, width, height, colour):
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>'


def _text(x, y, words, style=""):
    return f'<text x="{x}" y="{y}" {style}>{words}</text>'
