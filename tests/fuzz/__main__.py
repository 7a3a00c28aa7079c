"""Coverage-guided fuzzing with atheris: `python -m tests.fuzz [TARGET]...`. See docs/fuzzing.md."""

import argparse
import importlib.util
import json
import subprocess
import sys
from pathlib import Path

from tests.fuzz.table import TARGETS


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.fuzz", description="Fuzz the parsers with atheris."
    )
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)} (default: all)"
    )
    parser.add_argument("--seconds", type=float, default=600, help="of CPU for each (default: %(default)s)")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"), help="(default: %(default)s)")
    parser.add_argument("--replay", action="store_true", help="only run the saved corpus and findings again")
    options = parser.parse_args()
    if unknown := [name for name in options.targets if name not in TARGETS]:
        parser.error(f"there is no target {unknown[0]}; choose from {', '.join(TARGETS)}")
    if not options.replay and not importlib.util.find_spec("atheris"):
        parser.error("atheris is not installed: pip install atheris")
    step = replay if options.replay else fuzz
    clean = [step(name, options.folder / name, options.seconds) for name in options.targets or TARGETS]
    return 0 if all(clean) else 1


def fuzz(name, folder, seconds):
    """libFuzzer takes over its process, so each target gets a new one."""
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "tests.fuzz.engine", name, str(folder), str(seconds)]
    with open(folder / "log", "w") as log:
        result = subprocess.run(command, stdout=subprocess.PIPE, stderr=log)
    if result.returncode:
        print(f"{name}: the fuzzer ended with status {result.returncode}; see {folder / 'log'}", flush=True)
        return False
    run = json.loads(result.stdout)
    print(f"{name}: {run['inputs']:,} inputs in {run['seconds']:.0f} s of CPU, {run['findings']} findings")
    return not run["findings"]


def replay(name, folder, _):
    paths = [*folder.glob("corpus/*"), *folder.glob("findings/*.bin")]
    failures = 0
    for path in paths:
        try:
            TARGETS[name].run(path.read_bytes())
        except Exception as error:
            failures += 1
            print(f"{path}: {error!r}")
    print(f"{name}: {len(paths):,} inputs, {failures} failed")
    return not failures


if __name__ == "__main__":
    sys.exit(main())
