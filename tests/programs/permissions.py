"""Who may do what on one mount: groups, special mode bits, extended attributes and ACLs."""

import ctypes
import os
import struct
import subprocess

from harness import as_user, check, fails, make, mode, names, noise, opened, outcome, same, spread
from syscalls import KEEP_SIZE, PUNCH_HOLE, call, fallocate, getfacl, setfacl

ALICE, BOB, CAROL, STAFF = 4001, 4002, 4003, 5000
# Revision 2, effective, with CAP_NET_RAW permitted.
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


@check
def supplementary_groups_grant_access(here):
    file = make(here / "file", b"text", 0o660, (0, STAFF))
    barred = make(here / "barred", b"text", 0o606, (0, STAFF))
    own = make(here / "own", owner=(ALICE, ALICE))
    os.chown(here, 0, STAFF)
    here.chmod(0o775)
    for name in ["before", "after"]:
        with as_user(ALICE, [*range(6000, 6100), STAFF]):
            file.write_bytes(file.read_bytes())
            (here / name).mkdir()
            fails("EACCES", barred.read_bytes)
            os.chown(own, -1, STAFF)
            fails("EPERM", os.chown, own, -1, STAFF + 1)
            fails("EPERM", os.chown, own, BOB, -1)
        with as_user(ALICE):
            fails("EACCES", file.read_bytes)
            fails("EACCES", (here / name).rmdir)
            same(barred.read_bytes(), b"text")
        same((here / name).stat().st_gid, ALICE)
        yield


@check
def a_sticky_directory_lets_only_owners_remove_names(here):
    sticky, plain = spread(here, 2)
    os.chown(sticky, CAROL, CAROL)
    sticky.chmod(0o1777)
    plain.chmod(0o777)
    with as_user(ALICE):
        for name in "abc":
            (sticky / name).touch()
        (sticky / "directory").mkdir()
    with as_user(BOB):
        (plain / "mine").touch()
        fails("EPERM", (sticky / "a").unlink)
        fails("EPERM", (sticky / "directory").rmdir)
        fails("EPERM", os.rename, sticky / "a", plain / "a")
        fails("EPERM", os.rename, plain / "mine", sticky / "a")
        os.rename(plain / "mine", sticky / "mine")
    with as_user(ALICE):
        (sticky / "b").unlink()
    with as_user(CAROL):
        (sticky / "c").unlink()
    same(names(sticky), ["a", "directory", "mine"])
    yield
    with as_user(BOB):
        fails("EPERM", (sticky / "a").unlink)


@check
def a_setgid_directory_hands_down_its_group(here):
    os.chown(here, 0, STAFF)
    here.chmod(0o2777)
    with as_user(ALICE):
        for directory in spread(here):
            same((directory.stat().st_gid, mode(directory)), (STAFF, "2755"))
            (directory / "file").touch()
            (directory / "link").symlink_to("file")
            os.mkfifo(directory / "fifo")
            same([path.lstat().st_gid for path in directory.iterdir()], [STAFF] * 3)
            same(mode(directory / "file"), "644")
        # Only members may make a program that runs with the group.
        (here / "outsider").touch(0o2755)
        same(mode(here / "outsider"), "755")
        (here / "outsider").chmod(0o2755)
        same(mode(here / "outsider"), "755")
    with as_user(ALICE, [STAFF]):
        (here / "member").touch(0o2755)
        same(mode(here / "member"), "2755")


def through(flags, change):
    def run(path):
        with opened(path, os.O_WRONLY | flags) as descriptor:
            change(descriptor)

    return run


CHANGES = {
    "write": through(0, lambda file: os.write(file, b"x")),
    "append": through(os.O_APPEND, lambda file: os.write(file, b"x")),
    "open_truncating": through(os.O_TRUNC, lambda _: None),
    "ftruncate": through(0, lambda file: os.ftruncate(file, 2)),
    "truncate": lambda path: os.truncate(path, 2),
    "fallocate": through(0, lambda file: fallocate(file, 0, 0, 8192)),
    "punch": through(0, lambda file: fallocate(file, PUNCH_HOLE | KEEP_SIZE, 0, 2)),
}


@check
def changing_a_file_clears_setuid_and_setgid_unless_root_does_it(here):
    for name, change in CHANGES.items():
        for user, before, after in [
            (ALICE, "6777", "777"),
            (BOB, "6777", "777"),
            # Without the group's execute bit, setgid grants nothing.
            (ALICE, "6767", "2767"),
            (0, "6777", "6777"),
        ]:
            file = make(here / f"{name}-{user}-{before}", b"text", int(before, 8), (ALICE, ALICE))
            with as_user(user):
                change(file)
            same((file.name, mode(file)), (file.name, after))


@check
def the_mode_alone_shows_at_once_that_a_write_has_cleared_setuid(here):
    file = make(here / "file", b"text", 0o6777)
    with as_user(ALICE):
        CHANGES["write"](file)
    same(subprocess.check_output(["stat", "-c", "%a", file]), b"777\n")


@check
def a_chown_that_names_nobody_clears_setuid_only_for_the_owner(here):
    for user, after in [(BOB, "6755"), (ALICE, "755")]:
        file = make(here / str(user), b"text", 0o6755, (ALICE, ALICE))
        with as_user(user):
            outcome(os.chown, file, -1, -1)
        same((user, mode(file)), (user, after))


@check
def changing_a_file_clears_its_capabilities(here):
    for name, change in CHANGES.items():
        for user in [ALICE, 0]:
            file = make(here / f"{name}-{user}", b"text", 0o777)
            os.setxattr(file, "user.kept", b"")
            os.setxattr(file, "security.capability", CAPABILITY)
            same(os.getxattr(file, "security.capability"), CAPABILITY)
            with as_user(user):
                change(file)
            same((file.name, os.listxattr(file)), (file.name, ["user.kept"]))


@check
def privileges_given_to_an_open_file_go_with_its_next_write(here):
    file = make(here / "file", permissions=0o777)
    with opened(file) as descriptor:
        os.write(descriptor, b"first")
        file.chmod(0o4777)
        os.setxattr(file, "security.capability", CAPABILITY)
        with as_user(ALICE):
            os.write(descriptor, b"second")
        same((mode(file), os.listxattr(file)), ("777", []))


@check
def chown_clears_the_privileges_of_files_but_not_of_directories(here):
    for name, owner in [("user", (ALICE, -1)), ("group", (-1, STAFF))]:
        file = make(here / name, b"text", 0o6755)
        os.setxattr(file, "security.capability", CAPABILITY)
        os.chown(file, *owner)
        same((mode(file), os.listxattr(file)), ("755", []))
    here.chmod(0o6755)
    os.chown(here, ALICE, STAFF)
    same(mode(here), "6755")


@check
def extended_attributes_keep_any_bytes(here):
    values = {"user.empty": b"", "user." + "n" * 250: b"\0\xff", "trusted.large": noise(3000)}
    file = make(here / "file")
    for path in [file, here]:
        os.setxattr(path, "user.gone", b"first", os.XATTR_CREATE)
        os.setxattr(path, "user.gone", b"2nd", os.XATTR_REPLACE)
        same(os.getxattr(path, "user.gone"), b"2nd")
        os.removexattr(path, "user.gone")
        for name, value in values.items():
            os.setxattr(path, name, value)
    for directory in spread(here, 4):
        os.link(file, directory / "link")
    for path in [here, file, *here.glob("*/link")]:
        same({name: os.getxattr(path, name) for name in os.listxattr(path)}, values)


@check
def extended_attributes_are_refused_with_the_errors_of_a_local_disk(here):
    file = make(here / "file")
    os.setxattr(file, "user.a", b"value")
    os.setxattr(file, "trusted.a", b"value")
    fails("EEXIST", os.setxattr, file, "user.a", b"", os.XATTR_CREATE)
    fails("ENODATA", os.setxattr, file, "user.b", b"", os.XATTR_REPLACE)
    fails("ENODATA", os.getxattr, file, "user.b")
    fails("ENODATA", os.removexattr, file, "user.b")
    fails("ERANGE", os.setxattr, file, "user." + "n" * 251, b"")
    fails("E2BIG", os.setxattr, file, "user.b", bytes(65537))
    fails("EINVAL", os.setxattr, file, "user.", b"")
    fails("ENOTSUP", os.setxattr, file, "unknown.a", b"")
    fails("ENOTSUP", os.getxattr, file, "unknown.a")
    fails("EINVAL", os.setxattr, file, "system.posix_acl_access", b"\2\0\0\0rubbish")
    too_small = ctypes.create_string_buffer(2), ctypes.c_size_t(2)
    fails("ERANGE", call, "getxattr", bytes(file), b"user.a", *too_small)
    fails("ERANGE", call, "listxattr", bytes(file), *too_small)
    (here / "link").symlink_to("file")
    fails("EPERM", os.setxattr, here / "link", "user.a", b"", follow_symlinks=False)
    os.setxattr(here / "link", "trusted.a", b"link's", follow_symlinks=False)
    with as_user(ALICE):
        fails("EACCES", os.setxattr, file, "user.a", b"")
        fails("EPERM", os.setxattr, file, "trusted.a", b"")
        fails("EPERM", os.setxattr, file, "security.capability", CAPABILITY)
        fails("ENODATA", os.getxattr, file, "trusted.a")
        same(os.listxattr(file), ["user.a"])
    same([os.getxattr(file, name) for name in ["user.a", "trusted.a"]], [b"value"] * 2)


@check
def acls_grant_and_deny(here):
    file = make(here / "file", b"text", 0o604)
    setfacl("-m", f"u:{ALICE}:rw,u:{BOB}:-,g:{STAFF}:rw", file)
    setfacl("-m", f"u:{ALICE}:rwx", here)
    for name in ["before", "after"]:
        with as_user(ALICE):
            file.write_bytes(b"alice")
            (here / name).touch()
        with as_user(BOB, [STAFF]):
            fails("EACCES", file.read_bytes)
            fails("EACCES", (here / name).unlink)
        with as_user(CAROL):
            same(file.read_bytes(), b"alice")
            fails("EACCES", file.write_bytes, b"carol")
        with as_user(CAROL, [STAFF]):
            file.write_bytes(b"carol")
        yield


@check
def acls_and_modes_stay_in_step(here):
    file = make(here / "file", b"text", 0o640)
    setfacl("-m", f"u:{ALICE}:rwx", file)
    same(mode(file), "670")
    file.chmod(0o541)
    same(getfacl(file), f"user::r-x user:{ALICE}:rwx group::r-- mask::r-- other::--x")
    with as_user(ALICE):
        same(file.read_bytes(), b"text")
        fails("EACCES", file.write_bytes, b"")

    # One that says no more than a mode can is not kept.
    plain = make(here / "plain")
    setfacl("-m", f"u:{ALICE}:rwx", plain)
    setfacl("--set", "u::rwx,g::r-x,o::-", plain)
    same((mode(plain), os.listxattr(plain)), ("750", []))

    # Like chmod, setting one costs an owner who is outside the group the setgid bit.
    acl = os.getxattr(file, "system.posix_acl_access")
    for name, groups, after in [("outsider", [], "541"), ("member", [STAFF], "2541")]:
        program = make(here / name, b"", 0o2755, (BOB, STAFF))
        with as_user(BOB, groups):
            os.setxattr(program, "system.posix_acl_access", acl)
        same(mode(program), after)


@check
def a_default_acl_is_inherited_and_overrides_the_umask(here):
    entries = f"user::rwx user:{ALICE}:rwx group::r-x mask::rwx other::r-x"
    defaults = " ".join(f"default:{entry}" for entry in entries.split())
    setfacl("-d", "--set", entries.replace(" ", ","), here)
    os.umask(0o077)
    try:
        for directory in spread(here, 6):
            same(getfacl(directory), f"{entries} {defaults}")
            (directory / "file").touch(0o666)
            os.mkfifo(directory / "fifo", 0o640)
            (directory / "link").symlink_to("file")
            same([mode(directory / name) for name in [".", "file", "fifo"]], ["775", "664", "640"])
            same(os.listxattr(directory / "link", follow_symlinks=False), [])
        file = here / "d0/file"
        same(getfacl(file), f"user::rw- user:{ALICE}:rwx group::r-x mask::rw- other::r--")
        default = os.getxattr(here, "system.posix_acl_default")
        fails("EACCES", os.setxattr, file, "system.posix_acl_default", default)
        setfacl("--remove-default", here)
        (here / "file").touch(0o666)
        (here / "directory").mkdir()
        same([mode(here / "file"), mode(here / "directory")], ["600", "700"])
        same(os.listxattr(here / "file"), [])
    finally:
        os.umask(0o022)
    yield
    with as_user(ALICE):
        file.write_bytes(b"alice")
        (here / "d1/later").mkdir()
    same(getfacl(here / "d1/later"), f"{entries} {defaults}")
