"""Clean Debian root file systems: debootstrap's minimum, systemd, and what the package asks for."""

import fcntl
import os
import shutil
import subprocess
import time
from pathlib import Path

from tests.lab.needs import need_programs

ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
    "DEBIAN_FRONTEND": "noninteractive",
    "LANG": "C.UTF-8",
}

# What a Raspberry Pi has, and the package does not ask for.
_SYSTEM = "systemd, udev, dbus, avahi-daemon"
_MAX_AGE = 7 * 86400
# How this machine reaches its mirror.
_APT_SETTINGS = ("Acquire::http::Proxy", "Acquire::Check-Valid-Until", "Acquire::Check-Date")


def run(*command):
    kept = {name: os.environ[name] for name in ("http_proxy", "container") if name in os.environ}
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    result = subprocess.run(list(map(str, command)), env=ENVIRONMENT | kept, text=True, **options)
    assert result.returncode == 0, f"{command}:\n{result.stdout[-4000:]}"
    return result.stdout.strip()


def prepare(folder, release, architecture, package):
    """The root for `package`, which is not installed in it. It is made again if it is old or unfit."""
    wanted = f"{_SYSTEM}, {run('dpkg-deb', '--field', package, 'Depends')}"
    root, stamp = folder / f"{release}-{architecture}", folder / f"{release}-{architecture}.made"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(stamp, "a+") as made:
        fcntl.flock(made, fcntl.LOCK_EX)  # The tests run side by side.
        if stamp.read_text() != wanted or time.time() - stamp.stat().st_mtime > _MAX_AGE:
            made.truncate(0)
            shutil.rmtree(root, ignore_errors=True)
            _bootstrap(root, release, architecture, wanted)
            made.write(wanted)
    return root


def _bootstrap(root, release, architecture, wanted):
    need_programs("debootstrap", "eatmydata")
    # In namespaces of their own, so that no mount or process outlives an interruption.
    alone = "unshare", "--mount", "--pid", "--fork", "--kill-child"
    run(*alone, "eatmydata", "debootstrap", "--variant=minbase", f"--arch={architecture}", release, root)

    no_daemons = root / "usr/sbin/policy-rc.d"  # This step is on the machine's own network.
    no_daemons.write_text("#!/bin/sh\nexit 101\n")
    no_daemons.chmod(0o755)
    (root / "etc/dpkg/dpkg.cfg.d/no-sync").write_text("force-unsafe-io\n")
    (root / "etc/apt/apt.conf.d/90mirror").write_text(run("apt-config", "dump", *_APT_SETTINGS) + "\n")
    script = 'mount -t proc proc /proc && apt-get satisfy -qq --no-install-recommends "$0" && apt-get clean'
    run(*alone, "chroot", root, "sh", "-c", script, wanted)
    no_daemons.unlink()
    (root / "etc/resolv.conf").write_text("")
    (root / "etc/machine-id").write_text("")


def repacked(package, folder, version, extra_configuration=""):
    """The same package as another version, to upgrade to."""
    tree = Path(folder) / f"otbr-srpl-{version}"
    run("dpkg-deb", "--raw-extract", package, tree)
    run("sed", "-i", f"s/^Version: .*/Version: {version}/", tree / "DEBIAN/control")
    with open(tree / "etc/otbr-srpl/config.toml", "a") as configuration:
        configuration.write(extra_configuration)
    run("dpkg-deb", "-Znone", "--build", tree, f"{tree}.deb")
    return Path(f"{tree}.deb")
