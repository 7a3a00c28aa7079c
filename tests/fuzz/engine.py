"""One target under atheris: `python -m tests.fuzz.engine TARGET FOLDER SECONDS`.

libFuzzer's own limits are in wall time and it stops at the first finding. Here the limits are in CPU time,
so a busy machine neither shortens a run nor fakes a hang, and each distinct finding is saved as it comes.
"""

import hashlib
import json
import logging
import os
import signal
import sys
import time
import traceback
from pathlib import Path

import atheris

HANG = 5.0  # Seconds of CPU for one input.


class Run:
    def __init__(self, target, folder, seconds):
        self.target = target
        self.folder = folder
        self.seconds = seconds
        self.started = time.process_time()
        self.inputs = 0
        self.findings = set()

    def try_input(self, data):
        self.inputs += 1
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
        try:
            self.target.run(data)
        except (Exception, Hang) as error:
            self._save(data, error)
        if not self.inputs % 64 and time.process_time() - self.started >= self.seconds:
            self._finish()

    def _save(self, data, error):
        frames = [(frame.f_code.co_name, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        name = f"{type(error).__name__}-{hashlib.sha1(repr(frames[-2:]).encode()).hexdigest()[:8]}"
        if name not in self.findings:
            self.findings.add(name)
            (self.folder / "findings" / f"{name}.bin").write_bytes(data)
            (self.folder / "findings" / f"{name}.txt").write_text("".join(traceback.format_exception(error)))

    def _finish(self):
        seconds = round(time.process_time() - self.started, 1)
        summary = json.dumps({"seconds": seconds, "inputs": self.inputs, "findings": len(self.findings)})
        with open(self.folder / "runs.jsonl", "a") as runs:
            print(summary, file=runs)
        print(summary, flush=True)
        os._exit(0)  # Anything gentler looks like a crash to libFuzzer.


class Hang(BaseException):
    """Not an `Exception`, so that no parser can catch it."""


def _hang(*_):
    raise Hang(f"one input took more than {HANG} s of CPU")


def main(name, folder, seconds):
    with atheris.instrument_imports(include=["otbr_srpl"]):
        from tests.fuzz.table import TARGETS

        target = TARGETS[name]
        seeds = target.seeds()
    logging.disable()
    for part in ("corpus", "findings"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        (folder / "corpus" / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    signal.signal(signal.SIGVTALRM, _hang)
    flags = [f"-max_len={target.max_size}", "-timeout=86400", "-report_slow_units=86400"]
    flags.append(f"-artifact_prefix={folder}/")
    atheris.Setup([name, str(folder / "corpus"), *flags], Run(target, folder, seconds).try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]))
