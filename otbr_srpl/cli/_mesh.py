"""`otbr-srpl mesh`: the map as lines for people, or for Graphviz."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

from otbr_srpl.cli.exits import Exit
from otbr_srpl.cli.table import table
from otbr_srpl.service.control_client import ask
from otbr_srpl.service.errors import ConfigError
from otbr_srpl.system.text import counted, printable

if TYPE_CHECKING:  # These would load most of the service.
    from otbr_srpl.reports._mesh import MeshLinkView, MeshNodeView, MeshReport


def mesh_command(arguments: argparse.Namespace) -> Exit:
    if arguments.json and arguments.dot:
        raise ConfigError("--json and --dot each name a format; give one")
    report = ask(arguments.state_dir, "mesh")
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        print("\n".join(map(printable, (graphviz if arguments.dot else lines)(report))))
    return Exit.OK


def lines(report: MeshReport) -> Iterator[str]:
    nodes = report["nodes"]
    if nodes:
        yield _heading(report)
    if report["problem"]:
        yield f"{'Not up to date' if nodes else 'No map'}: {report['problem']}."
    if nodes:
        yield ""
        yield from table([("NODE", "ROLE", "ADDRESS", "RLOC16", "LINK QUALITY, 1 TO 3"), *_rows(report)])
    if report["absent"]:
        yield from ("", "Off the mesh")
        yield from table(((node["name"], node["cause"]) for node in report["absent"]), "  ")
    if report["weak_points"]:
        yield from ("", "Weak points")
        yield from (f"  {point['detail']}" for point in report["weak_points"])


def _heading(report: MeshReport) -> str:
    routers = sum(node["role"] != "child" for node in report["nodes"])
    children = sum(node["unnamed_children"] + (node["role"] == "child") for node in report["nodes"])
    place = f"{report['network_name']}, channel {report['channel']}: " if report["channel"] else ""
    return f"{place}{counted(routers, 'router')}, {children} {'child' if children == 1 else 'children'}"


def _rows(report: MeshReport) -> Iterator[tuple[str, ...]]:
    nodes = {node["ext_address"]: node for node in report["nodes"]}
    links = sorted(report["links"], key=lambda link: -link["quality"])
    uplinks = {link["a"]: _quality(link) for link in links}
    for key, node in nodes.items():
        if node["parent"] in nodes:
            continue
        ends = [
            (link["a"] if link["b"] == key else link["b"], link)
            for link in links
            if key in (link["a"], link["b"])
        ]
        neighbours = [
            f"{_quality(link)} to {nodes[other]['name']}"
            for other, link in ends
            if not nodes[other]["parent"]
        ]
        yield _row(node, "", "".join(neighbours[:1]))
        yield from (("", "", "", "", neighbour) for neighbour in neighbours[1:])
        for child in nodes.values():
            if child["parent"] == key:
                yield _row(child, "  ", uplinks.get(child["ext_address"], ""))
        if node["unnamed_children"]:
            yield f"  {node['unnamed_children']} that it does not name", "child", "", "", ""


def _row(node: MeshNodeView, indent: str, link: str) -> tuple[str, ...]:
    name = node["name"] + " (this router)" * node["this_router"]
    return indent + name, _role(node), node["ext_address"], node["rloc16"], link


def _role(node: MeshNodeView) -> str:
    role = "sleepy child" if node["sleepy"] else node["role"]
    if not node["border_router"]:
        return role
    return "border router" if role == "router" else f"{role}, border router"


def _quality(link: MeshLinkView) -> str:
    notes = [f"{link['rssi']} dBm"] if link["rssi"] is not None else []
    notes += ["POOR"] * link["poor"]
    return str(link["quality"]) + (f" ({', '.join(notes)})" if notes else "")


def graphviz(report: MeshReport) -> Iterator[str]:
    yield "graph mesh {"
    yield "  overlap=false"
    for node in report["nodes"]:
        shape = "box" if node["border_router"] else "ellipse" if node["role"] != "child" else "plaintext"
        yield f'  "{node["ext_address"]}" [label="{_quoted(node["name"])}\\n{_role(node)}", shape={shape}]'
    for link in report["links"]:
        style = "color=red" if link["poor"] else f"penwidth={link['quality']}"
        yield f'  "{link["a"]}" -- "{link["b"]}" [label="{_quality(link)}", {style}]'
    for gone in report["absent"]:
        label = f"{_quoted(gone['name'])}\\noff the mesh"
        yield f'  "{gone["ext_address"]}" [label="{label}", color=red, style=dashed]'
    yield "}"


def _quoted(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"')
