"""A renewal's cost against the number of hosts, as SVG."""

import math

TARGET, TOP = 4, 6


def draw(costs):
    """`costs` gives bare verifications by the number of hosts, from 100 to 10,000."""

    def x(hosts):
        return round(90 + (math.log10(hosts) - 2) * 200)

    def y(cost):
        return round(250 - min(cost, TOP) / TOP * 210)

    parts = ['<rect width="540" height="300" fill="white"/>']
    parts.append('<text x="270" y="22">CPU for one renewal, in bare P-256 verifications</text>')
    for level in range(TOP + 1):
        style = 'stroke="#b00" stroke-dasharray="5"' if level == TARGET else 'stroke="#ddd"'
        parts += f'<path d="M55 {y(level)}H520" {style}/>', f'<text x="40" y="{y(level) + 4}">{level}</text>'
    parts.append(
        f'<text x="80" y="{y(TARGET) - 6}" fill="#b00">target</text><text x="290" y="290">hosts</text>'
    )
    points = " ".join(f"{x(hosts)},{y(cost)}" for hosts, cost in costs.items())
    parts.append(f'<polyline points="{points}" fill="none" stroke="#06a" stroke-width="2"/>')
    for hosts, cost in costs.items():
        parts.append(f'<circle cx="{x(hosts)}" cy="{y(cost)}" r="4" fill="#06a"/>')
        parts.append(f'<text x="{x(hosts)}" y="{y(cost) + 20}">{cost:.1f}</text>')
        parts.append(f'<text x="{x(hosts)}" y="270">{hosts:,}</text>')
    style = 'font-family="sans-serif" font-size="13" text-anchor="middle"'
    return "\n".join(
        [f'<svg xmlns="http://www.w3.org/2000/svg" width="540" height="300" {style}>', *parts, "</svg>\n"]
    )
