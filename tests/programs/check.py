"""Runs a suite of checks on any file system, as root.

    python3 -B check.py SUITE DIRECTORY [DIRECTORY] [--only TEXT] [--restart COMMAND]

A suite is a module beside this one. Each of its functions marked `@check` gets a new directory, as
seen through each DIRECTORY given. A check that yields is resumed after COMMAND has restarted the
file system, and whatever any check left behind has to look the same after that as before.
"""

import argparse
import contextlib
import hashlib
import importlib
import inspect
import os
import signal
import stat
import subprocess
import sys
import traceback
from pathlib import Path

import harness


def describe(top):
    """All that a restart has to keep, by path."""
    found = {}
    for path in [top, *top.rglob("*")]:
        status = path.lstat()
        fields = ["ino", "mode", "nlink", "uid", "gid", "size", "mtime_ns", "ctime_ns"]
        facts = {field: getattr(status, f"st_{field}") for field in fields}
        for name in os.listxattr(path, follow_symlinks=False):
            facts[name] = os.getxattr(path, name, follow_symlinks=False)
        if stat.S_ISREG(status.st_mode):
            facts["contents"] = hashlib.sha256(path.read_bytes()).hexdigest()
        found[str(path.relative_to(top))] = facts
    return found


def is_unchanged(top, before):
    after = describe(top)
    harness.same(sorted(after), sorted(before))
    for path in before:
        harness.same((path, after[path]), (path, before[path]))


def give_up(*_):
    raise harness.Overdue("the check did not end")


@contextlib.contextmanager
def attempt(name, failed):
    """Runs a step under a deadline, and adds its name to `failed` if it does."""
    signal.alarm(harness.CHECK_SECONDS_MAX)
    try:
        yield
        print(f"ok      {name}", flush=True)
    except Exception:  # noqa: BLE001
        print(f"FAILED  {name}\n{traceback.format_exc()}", flush=True)
        failed.append(name)
    finally:
        signal.alarm(0)
        harness.end_children()


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("suite")
    parser.add_argument("tops", nargs="+", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", default="")
    parser.add_argument("--restart")
    options = parser.parse_args()
    members = vars(importlib.import_module(options.suite)).items()
    checks = [item for name, item in members if hasattr(item, "is_check") and options.only in name]
    if not checks:
        parser.error(f"{options.suite} has no such check")
    if not options.restart and any(map(inspect.isgeneratorfunction, checks)):
        parser.error(f"{options.suite} needs --restart")

    signal.signal(signal.SIGALRM, give_up)
    os.umask(0o022)
    failed, passed = [], []
    for check in checks:
        with attempt(check.__name__, failed):
            views = [top / check.__name__ for top in options.tops]
            views[0].mkdir()
            rest = check(*views)
            if rest:
                next(rest)
            if options.restart:
                passed.append((views[0], describe(views[0]), rest))
    if options.restart:
        subprocess.run(["bash", "-euc", options.restart], check=True)
    for top, before, rest in passed:
        with attempt(f"{top.name}, after the restart", failed):
            is_unchanged(top, before)
            if rest:
                next(rest, None)
    if failed:
        sys.exit("failed: " + "; ".join(failed))


if __name__ == "__main__":
    main()
