from pathlib import Path


def pytest_addoption(parser):
    add = parser.getgroup("install check").addoption
    add("--release", help="a Debian release, such as bookworm or trixie (default: this machine's)")
    add("--architecture", help="such as arm64; another than this machine's needs qemu-user-static")
    about = "where root file systems are kept between runs (default: %(default)s)"
    add("--roots", type=Path, default=Path("/var/cache/otbr-srpl-roots"), help=about)
    about = "a folder with otbr-agent, ot-ctl and a simulated ot-rcp, to try beside the real agent"
    add("--agent", type=Path, metavar="FOLDER", help=about)
