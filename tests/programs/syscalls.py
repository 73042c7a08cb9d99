"""System calls that Python lacks, or that it repeats when a signal interrupts them."""

import ctypes
import fcntl
import os
import struct
import subprocess

NOREPLACE, EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
READ, WRITE, UNLOCK = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK
LOCK_KINDS = ["flock", "posix", "ofd"]

AT_FDCWD = -100
FLOCK = struct.Struct("hhqqi4x")
LIBC = ctypes.CDLL(None, use_errno=True)


def call(name, *arguments):
    if getattr(LIBC, name)(*arguments) < 0:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


def rename(old, new, flags):
    call("renameat2", AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags)


def fallocate(descriptor, flags, offset, length):
    call("fallocate64", descriptor, flags, ctypes.c_int64(offset), ctypes.c_int64(length))


def look_up(path):
    call("access", bytes(path), os.F_OK)


def lock(kind, descriptor, access=WRITE, start=0, length=0, wait=False):
    """Takes or releases a lock of one of LOCK_KINDS. A length of 0 has no end."""
    if kind == "flock":
        operation = {READ: fcntl.LOCK_SH, WRITE: fcntl.LOCK_EX, UNLOCK: fcntl.LOCK_UN}[access]
        call("flock", descriptor, operation | (0 if wait else fcntl.LOCK_NB))
        return
    command = {
        "posix": fcntl.F_SETLKW if wait else fcntl.F_SETLK,
        "ofd": fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK,
    }[kind]
    call("fcntl", descriptor, command, FLOCK.pack(access, os.SEEK_SET, start, length, 0))


def obstacle(descriptor, access, start, length, command=fcntl.F_GETLK):
    """The access, start and length of a lock that is in the way of this one, if any is."""
    answer = fcntl.fcntl(descriptor, command, FLOCK.pack(access, os.SEEK_SET, start, length, 0))
    access, _, start, length, _ = FLOCK.unpack(answer)
    return None if access == UNLOCK else (access, start, length)


def setfacl(*arguments):
    subprocess.run(["setfacl", *arguments], check=True)


def getfacl(path):
    """The entries on one line, as in `user::rw- group::r-- other::r--`."""
    command = ["getfacl", "--omit-header", "--numeric", "--no-effective", "--absolute-names", path]
    return " ".join(subprocess.check_output(command, text=True).split())
