"""What the checks of snapshots and branches share. They run in the folder that has the cluster."""

import contextlib
import json
import subprocess
from pathlib import Path

from harness import WAIT_SECONDS_MAX

MAIN = Path("mnt").resolve()


def plait(*arguments):
    """Runs a command that has to succeed, and returns what it printed."""
    done = subprocess.run(["plait", *arguments], capture_output=True, timeout=WAIT_SECONDS_MAX)
    assert done.returncode == 0, f"plait {arguments} said {done.stderr} {done.stdout}"
    return done.stdout.decode()


def listing(*arguments):
    return json.loads(plait(*arguments, "--json"))


def is_listed(kind, name):
    return any(tree["name"] == name for tree in listing(kind, "list"))


@contextlib.contextmanager
def mounted(kind, name, top):
    """Mounts a snapshot or a branch, and gives its version of main's directory `top`."""
    point = Path(f"{kind}-{name}").resolve()
    plait("mount", point, f"--{kind}", name, "--detach")
    try:
        yield point / top.relative_to(MAIN)
    finally:
        plait("umount", point)


@contextlib.contextmanager
def branch(name, top):
    """As `mounted`, for a new branch."""
    plait("branch", "create", name)
    with mounted("branch", name, top) as view:
        yield view


def contents(top):
    """The bytes of each file, by path."""
    files = (path for path in top.rglob("*") if path.is_file())
    return {str(path.relative_to(top)): path.read_bytes() for path in files}
