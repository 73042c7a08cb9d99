"""Once a call has returned on one mount, the other sees it.

Each check looks before it changes anything, so that there is something stale to be seen.
"""

import functools
import itertools
import mmap
import os
import time

import directories
from harness import (
    MIB,
    as_user,
    check,
    fails,
    make,
    mode,
    names,
    noise,
    opened,
    outcome,
    same,
    spread,
)
from syscalls import EXCHANGE, KEEP_SIZE, PUNCH_HOLE, fallocate, rename, setfacl

ALICE = 4001


def both_ways(body):
    """Runs a check with each mount in each role."""

    @functools.wraps(body)
    def run(one, two):
        for name, writer, reader in [("forth", one, two), ("back", two, one)]:
            (writer / name).mkdir()
            body(writer / name, reader / name)

    return check(run)


@both_ways
def new_and_removed_names_are_seen(writer, reader):
    makers = {
        "file": os.mknod,
        "directory": os.mkdir,
        "symlink": lambda path: path.symlink_to("nowhere"),
        "fifo": os.mkfifo,
    }
    # One name for all, so that a stale entry would have the wrong type.
    for kind, create in makers.items():
        fails("ENOENT", os.lstat, reader / "name")
        same(names(reader), [])
        create(writer / "name")
        seen, made = os.lstat(reader / "name"), os.lstat(writer / "name")
        same((seen.st_ino, seen.st_mode), (made.st_ino, made.st_mode))
        same(names(reader), ["name"])
        same(reader.stat().st_nlink, 3 if kind == "directory" else 2)
        same(reader.stat().st_mtime_ns, writer.stat().st_mtime_ns)
        (os.rmdir if kind == "directory" else os.unlink)(writer / "name")
    fails("ENOENT", os.lstat, reader / "name")
    same(names(reader), [])


@both_ways
def renames_and_links_are_seen(writer, reader):
    places = [directory.name for directory in spread(writer, 6)]
    make(writer / "d0/file", b"text")
    for old, new in itertools.pairwise(places):
        make(writer / new / "file", b"replaced")
        same((reader / new / "file").read_bytes(), b"replaced")
        links = (reader / old / "file").stat().st_nlink
        os.link(writer / old / "file", writer / new / "link")
        same((reader / old / "file").stat().st_nlink, links + 1)
        os.rename(writer / old / "file", writer / new / "file")
        fails("ENOENT", os.stat, reader / old / "file")
        same((reader / new / "file").read_bytes(), b"text")
        same(names(reader / new), ["file", "link"])
    (writer / "d1/link").unlink()
    same((reader / "d5/file").stat().st_nlink, 5)
    os.rename(writer / "d5", writer / "d0/moved")
    fails("ENOENT", os.stat, reader / "d5/file")
    same((reader / "d0/moved/file").read_bytes(), b"text")
    rename(writer / "d0", writer / "d2", EXCHANGE)
    same([names(reader / "d0"), names(reader / "d2")], [["link"], ["moved"]])


@both_ways
def writes_are_seen_by_name_and_through_an_open_descriptor(writer, reader):
    with opened(writer / "file") as writing, opened(reader / "file", os.O_RDONLY) as reading:
        model = bytearray()

        def verify():
            same(os.pread(reading, len(model) + 1, 0), model)
            same(os.fstat(reading).st_size, len(model))
            same((reader / "file").read_bytes(), model)

        verify()
        for offset, length in [(0, 5), (5, 5), (2, 3), (10, MIB), (4090, 10)]:
            model[offset : offset + length] = noise(length, seed=offset)
            os.pwrite(writing, noise(length, seed=offset), offset)
            verify()
        fallocate(writing, PUNCH_HOLE | KEEP_SIZE, 100, 9000)
        model[100:9100] = bytes(9000)
        verify()
        for size in [20000, 3, 20000, 0]:
            os.ftruncate(writing, size)
            model = model[:size].ljust(size, b"\0")
            verify()


@both_ways
def an_overwrite_is_seen_though_size_and_mtime_are_as_before(writer, reader):
    make(writer / "file", noise(20000))
    with opened(reader / "file", os.O_RDONLY) as reading:
        for seed in range(1, 4):
            with opened(writer / "file") as writing:
                os.write(writing, noise(20000, seed))
            os.utime(writer / "file", ns=(5, 7))
            same((reader / "file").stat().st_mtime_ns, 7)
            same(os.pread(reading, 20000, 0), noise(20000, seed))
            same((reader / "file").read_bytes(), noise(20000, seed))


@both_ways
def writers_of_one_page_keep_each_others_bytes(writer, reader):
    with opened(writer / "file") as even, opened(reader / "file") as odd:
        for offset in range(20):
            os.pwrite([even, odd][offset % 2], bytes([offset + 1]), offset)
        same([os.pread(file, 30, 0) for file in [even, odd]], [bytes(range(1, 21))] * 2)


@both_ways
def modes_owners_attributes_and_acls_are_seen_and_enforced(writer, reader):
    file, seen = make(writer / "file", b"text"), reader / "file"

    def may_read():
        with as_user(ALICE):
            return outcome(seen.read_bytes)

    same(may_read(), "ok")
    file.chmod(0o600)
    same((may_read(), mode(seen)), ("EACCES", "600"))
    setfacl("-m", f"u:{ALICE}:r", file)
    same((may_read(), mode(seen)), ("ok", "640"))
    # This leaves the mode as it is.
    setfacl("--no-mask", "-m", f"u:{ALICE}:-", file)
    same((may_read(), mode(seen)), ("EACCES", "640"))
    setfacl("--remove-all", file)
    os.chown(file, ALICE, 7)
    same((may_read(), seen.stat().st_gid), ("ok", 7))
    writer.chmod(0o700)
    same(may_read(), "EACCES")

    fails("ENODATA", os.getxattr, seen, "user.a")
    for value in [b"one", b"two"]:
        os.setxattr(file, "user.a", value)
        same((os.getxattr(seen, "user.a"), os.listxattr(seen)), (value, ["user.a"]))
    os.removexattr(file, "user.a")
    same(os.listxattr(seen), [])

    setfacl("-d", "--set", "u::rw,g::rw,o::-", writer)
    (reader / "heir").touch(0o666)
    same(mode(writer / "heir"), "660")


@check
def a_revoked_acl_is_enforced_under_a_new_name(one, two):
    setfacl("-m", f"u:{ALICE}:r", make(one / "old", b"text", 0o600))
    with opened(two / "old", os.O_RDONLY):
        with as_user(ALICE):
            same((two / "old").read_bytes(), b"text")
        # Long enough for a mount to stop trusting its attributes, and then to start again.
        time.sleep(0.5)
        setfacl("--no-mask", "-m", f"u:{ALICE}:-", one / "old")
        (one / "old").rename(one / "new")
        time.sleep(3.5)
        with as_user(ALICE):
            fails("EACCES", (two / "new").read_bytes)


@both_ways
def a_write_clears_the_setuid_that_the_other_mount_set(writer, reader):
    with opened(make(writer / "file", permissions=0o777)) as file:
        os.write(file, b"first")
        (reader / "file").chmod(0o4777)
        with as_user(ALICE):
            os.write(file, b"second")
        same(mode(reader / "file"), "777")


@both_ways
def a_mapping_sees_writes_and_synced_stores(writer, reader):
    with (
        opened(make(writer / "file", noise(20000))) as writing,
        opened(reader / "file", os.O_RDONLY) as reading,
        mmap.mmap(reading, 0, prot=mmap.PROT_READ) as seen,
    ):
        for seed in range(1, 4):
            same(seen[:], noise(20000, seed - 1))
            os.pwrite(writing, noise(20000, seed), 0)
        same(seen[:], noise(20000, 3))
        with mmap.mmap(writing, 0) as stored:
            stored[4090:4100] = b"0123456789"
            stored.flush()
            same(seen[4090:4100], b"0123456789")
            same(os.pread(reading, 10, 4090), b"0123456789")


@both_ways
def an_open_file_outlives_its_last_name_on_the_other_mount(writer, reader):
    for number, directory in enumerate(spread(writer, 4)):
        # The file's one name is not in the directory in which it was born.
        path = make(writer / "born", noise(200000)).rename(directory / "file")
        with opened(reader / directory.name / "file") as held:
            with opened(path) as also_held:
                if number % 2:
                    make(writer / "other", b"other").rename(path)
                path.unlink()
                same(names(reader / directory.name), [])
                same(os.fstat(held).st_nlink, 0)
                os.pwrite(held, b"more", 200000)
                same(os.pread(also_held, 10, 200000), b"more")
            directory.rmdir()
            os.fchmod(held, 0o600)
            os.fsync(held)
            os.posix_fadvise(held, 0, 0, os.POSIX_FADV_DONTNEED)
            same(os.pread(held, MIB, 0), noise(200000) + b"more")


@check
def a_listing_shows_each_lasting_entry_once_while_the_other_mount_changes_it(one, two):
    directories.list_while_changing(one, two)
