"""What a test needs from the machine. Without it the test is skipped, but under CI it fails."""

import functools
import os
import shutil
import subprocess

import pytest

SEARCH_PATH = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"CI must provide this: {reason}")
    pytest.skip(reason)


def need_programs(*names):
    for name in names:
        if not shutil.which(name, path=SEARCH_PATH):
            missing(f"{name} is not installed")


@functools.cache
def _can_unshare():
    return (
        subprocess.run(["unshare", "--net", "--mount", "--uts", "true"], capture_output=True).returncode == 0
    )


def need_namespaces():
    need_programs("ip", "unshare", "nsenter")
    if not _can_unshare():
        missing("network namespaces need root")
