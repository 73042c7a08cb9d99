"""The flags of rename, and listings, on one mount."""

import ctypes
import itertools
import os
import struct
from collections import Counter

from harness import check, fails, make, names, opened, same, spread
from syscalls import EXCHANGE, NOREPLACE, call, rename


def pairs(here):
    """Pairs of new directories, of which the first is one directory twice."""
    first, *others = spread(here, 13)
    return [(first, first), *zip(others[::2], others[1::2], strict=True)]


def parent_as_listed(directory):
    """What `..` is by the file system's account. To resolve a path, the kernel does not ask."""
    buffer = ctypes.create_string_buffer(4096)
    with opened(directory, os.O_RDONLY) as descriptor:
        call("getdents64", descriptor, buffer, ctypes.c_size_t(len(buffer)))
    at = 0
    while True:
        inode, _, length, _, name = struct.unpack_from("QqHB3s", buffer, at)
        assert length, f"{directory} lists no parent"
        if name == b"..\0":
            return inode
        at += length


@check
def rename_noreplace_moves_only_to_a_free_name(here):
    for left, right in pairs(here):
        file, taken = make(left / "file", b"file"), make(right / "taken", b"taken")
        (left / "directory").mkdir()
        (right / "empty").mkdir()
        os.link(file, right / "link")
        fails("EEXIST", rename, file, taken, NOREPLACE)
        fails("EEXIST", rename, file, right / "link", NOREPLACE)
        fails("EEXIST", rename, left / "directory", right / "empty", NOREPLACE)
        fails("ENOENT", rename, left / "missing", right / "free", NOREPLACE)
        rename(file, right / "free", NOREPLACE)
        rename(left / "directory", right / "moved", NOREPLACE)
        same([(right / "free").read_bytes(), taken.read_bytes()], [b"file", b"taken"])
        same({*names(left), *names(right)}, {"empty", "free", "link", "moved", "taken"})


@check
def rename_exchange_swaps_files_and_directories(here):
    def create(path, kind):
        if kind == "directory":
            path.mkdir()
        make(path / "inner" if kind == "directory" else path, path.name.encode())
        return path

    def identify(path):
        contents = (path / "inner" if path.is_dir() else path).read_bytes()
        return path.stat().st_ino, path.stat().st_nlink, contents

    for left, right in pairs(here):
        for number, kinds in enumerate(itertools.product(["file", "directory"], repeat=2)):
            a, b = create(left / f"a{number}", kinds[0]), create(right / f"b{number}", kinds[1])
            before = [identify(a), identify(b)]
            rename(a, b, EXCHANGE)
            same([identify(b), identify(a)], before)
    for _ in ["before", "after"]:
        for parent in here.iterdir():
            children = [entry.path for entry in os.scandir(parent) if entry.is_dir()]
            same(parent.stat().st_nlink, 2 + len(children))
            same({parent_as_listed(child) for child in children}, {parent.stat().st_ino})
        yield


@check
def rename_exchange_refuses_missing_names_and_ancestors(here):
    (here / "a/b/c").mkdir(parents=True)
    file = make(here / "a/b/file", b"text")
    fails("ENOENT", rename, file, here / "missing", EXCHANGE)
    fails("ENOENT", rename, here / "missing", file, EXCHANGE)
    fails("EINVAL", rename, here / "a", here / "a/b/c", EXCHANGE)
    fails("EINVAL", rename, here / "a/b/c", here / "a", EXCHANGE)
    fails("EINVAL", rename, file, here / "a", EXCHANGE)
    fails("EINVAL", rename, file, here / "a/b/c", EXCHANGE | NOREPLACE)
    os.link(file, here / "link")
    rename(file, here / "link", EXCHANGE)
    rename(file, file, EXCHANGE)
    same((file.stat().st_nlink, names(here), names(file.parent)), (2, ["a", "link"], ["c", "file"]))


@check
def a_listing_shows_each_lasting_entry_once_while_its_directory_changes(here):
    list_while_changing(here, here)


def list_while_changing(here, there):
    # Long names, so that the listing takes many calls.
    def name(kind, number):
        return f"{number}-{kind}".ljust(240, "x")

    lasting = [name("lasting", number) for number in range(400)]
    for number, entry in enumerate(lasting):
        os.mknod(there / entry)
        if number < 200:
            os.mknod(there / name("doomed", number))
    seen = Counter()
    for number, entry in enumerate(os.scandir(here)):
        seen[entry.name] += 1
        if number < 100:
            (there / name("doomed", number)).unlink()
            os.mknod(there / name("new", number))
        elif number < 200:
            os.rename(there / name("doomed", number), there / name("renamed", number))
    same([entry[:12] for entry in lasting if entry not in seen], [])
    same([entry[:12] for entry, times in seen.items() if times > 1], [])
    same(len(names(here)), 600)

    for entry in os.scandir(here):
        (there / entry.name).unlink()
    same(names(here), [])
