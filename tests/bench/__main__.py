"""The benchmark: `python -m tests.bench [FIGURE]...`. See docs/performance.md."""

import argparse
import os
import tempfile
from pathlib import Path

from otbr_srpl.system.text import parse_endpoint
from tests.bench import plot
from tests.bench.figures import FIGURES, any_server
from tests.bench.load import bare_verification
from tests.lab.network import Network


def report(lines):
    for what, figure in lines:
        print(f"{what:54} {figure}  [verification: {bare_verification(500) * 1e6:.0f} µs]", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description="Measure the real process.")
    parser.add_argument(
        "figures", nargs="*", metavar="FIGURE", help=f"of {', '.join(FIGURES)} (default: all)"
    )
    about = "measure this SRP server instead; it is left with 1,000 hosts"
    parser.add_argument("--server", type=parse_endpoint, metavar="ADDRESS:PORT", help=about)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the figure `renewals` as SVG")
    options = parser.parse_args()
    if options.server:
        try:
            return report(any_server(options.server))
        except OSError as error:
            parser.exit(1, f"cannot reach the server: {error.strerror or error}\n")
    if unknown := set(options.figures) - set(FIGURES):
        parser.error(f"there is no figure {unknown.pop()}; choose from {', '.join(FIGURES)}")
    if os.geteuid():
        parser.error("the routers run in network namespaces, which needs root")
    costs = {}
    for name in options.figures or FIGURES:
        # Not in /tmp, which may be memory.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as folder, Network(Path(folder)) as network:
            report(FIGURES[name](network, costs))
    if options.plot and costs:
        options.plot.write_text(plot.draw(costs))
    return None


if __name__ == "__main__":
    main()
