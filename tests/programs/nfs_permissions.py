"""A gateway allows just what the kernel allows on a mount, with the same effect."""

import os
import random
import stat
import struct

from harness import SOAK, as_user, check, make, outcome, same
from nfs_client import NOW, enter, status, wishes, words

USERS, GROUPS = (0, 1000, 1001), (1000, 1001, 2000)


def access_list(dice):
    named = [(2, dice.choice(USERS[1:])), (4, 0), (8, dice.choice(GROUPS))]
    entries = [(1, 0), *named, (0x10, 0), (0x20, 0)]
    packed = (struct.pack("<HHI", tag, dice.randrange(8), id) for tag, id in entries)
    return struct.pack("<I", 2) + b"".join(packed)


def furnish(room, seed):
    """A directory with a file and two directories in it, all with random owners and modes."""
    dice = random.Random(seed)
    for directory in (room, room / "d", room / "e"):
        directory.mkdir()
    for path in (make(room / "f", b"text"), room / "d", room / "e", room):
        os.chown(path, dice.choice(USERS), dice.choice(GROUPS))
        mode = dice.getrandbits(12) | dice.getrandbits(9) | (0o111 if path == room else 0)
        # Kernels differ on when they clear setgid from a file that its group cannot run.
        path.chmod(mode | (0o010 if mode & stat.S_ISGID else 0))
        if dice.random() < 0.3 and not mode & stat.S_ISGID and path != room:
            os.setxattr(path, "system.posix_acl_access", access_list(dice))


def describe(room):
    found = {str(path.relative_to(room)): path.lstat() for path in room.rglob("*")}
    return {
        name: (f"{it.st_mode:o}", it.st_uid, it.st_gid, it.st_size) for name, it in found.items()
    }


def actions(client, room, handles, dice):
    """Each as a system call, and over NFS."""
    top, f, d, e = handles
    mode, user, group = dice.getrandbits(12) | 0o010, dice.choice(USERS), dice.choice(GROUPS)
    file, device = room / "f", (words(4), wishes(0o600), words(1, 3))

    def create():
        os.close(os.open(room / "new", os.O_CREAT | os.O_EXCL, mode))

    return [
        (create, lambda: client.create(top, "new", mode=mode)),
        (lambda: os.mkdir(room / "d/new", mode), lambda: client.mkdir(d, "new", mode)),
        (
            lambda: os.mknod(room / "new", stat.S_IFCHR | 0o600, os.makedev(1, 3)),
            lambda: client.make("mknod", top, "new", *device),
        ),
        (lambda: os.stat(room / "d/none"), lambda: client.lookup(d, "none")),
        (lambda: os.listdir(room / "d"), lambda: client.page(d)),
        (file.unlink, lambda: client.remove(top, "f")),
        ((room / "d").rmdir, lambda: client.remove(top, "d", "rmdir")),
        (lambda: file.rename(room / "d/g"), lambda: client.rename(top, "f", d, "g")),
        (lambda: (room / "d").rename(room / "e"), lambda: client.rename(top, "d", top, "e")),
        (lambda: (room / "d").rename(room / "e/d"), lambda: client.rename(top, "d", e, "d")),
        (lambda: file.chmod(mode), lambda: client.setattr(f, mode=mode)),
        (lambda: os.chown(file, user, -1), lambda: client.setattr(f, user=user)),
        (lambda: os.chown(file, -1, group), lambda: client.setattr(f, group=group)),
        (lambda: os.chown(room / "d", -1, group), lambda: client.setattr(d, group=group)),
        (lambda: os.utime(file), lambda: client.setattr(f, accessed=NOW, modified=NOW)),
        (lambda: os.utime(file, (1, 2)), lambda: client.setattr(f, accessed=1, modified=2)),
        (lambda: os.truncate(file, 1), lambda: client.setattr(f, size=1)),
        (lambda: append(file), lambda: client.write(f, 4, b"more")),
    ]


def append(file):
    descriptor = os.open(file, os.O_WRONLY | os.O_APPEND)
    os.write(descriptor, b"more")
    os.close(descriptor)


def rights(path):
    """As ACCESS spells them."""
    wanted = {os.R_OK: 0x01, os.W_OK: 0x0C, os.X_OK: 0x20}
    if path.is_dir():
        wanted = {os.R_OK: 0x01, os.W_OK | os.X_OK: 0x1C, os.X_OK: 0x02}
    return sum(bits for how, bits in wanted.items() if os.access(path, how, effective_ids=True))


def draw(seed, client, room, handles):
    """A user, its further groups, the number of an action, and that action."""
    dice = random.Random(-seed)
    user, groups = dice.choice(USERS + USERS[1:]), dice.sample(GROUPS, dice.randrange(2))
    every = actions(client, room, handles, dice)
    return user, groups, seed % len(every) - len(every), every[seed % len(every)]


@check
def random_users_get_the_same_answers_and_leave_the_same_tree(top):
    os.umask(0)
    seeds, expected, verdicts = range(2500 if SOAK else 450), {}, set()
    for seed in seeds:
        room = top / f"local{seed}"
        furnish(room, seed)
        furnish(top / f"remote{seed}", seed)
        user, groups, index, (call, _) = draw(seed, None, room, [None] * 4)
        with as_user(user, groups):
            granted = [rights(room / name) for name in ".fde"]
            # The gateway sees no opens, so it lets an owner write whatever the mode.
            if index >= -2 and (room / "f").stat().st_uid == user and not granted[1] & 0x0C:
                continue
            expected[seed] = granted, outcome(call).removeprefix("E")
        verdicts.add((index, expected[seed][1] in ("ACCES", "PERM")))
    # Each action has been both allowed and refused.
    same(len(verdicts), 2 * len({index for index, _ in verdicts}))

    client, directory = enter(top)
    for seed, answers in expected.items():
        client.become(0)
        room = client.lookup(directory, f"remote{seed}")
        handles = [room, *(client.lookup(room, name) for name in "fde")]
        user, groups, _, (_, call) = draw(seed, client, top, handles)
        client.become(user, groups)
        granted = [client.access(handle) for handle in handles]
        same((seed, granted, status(call)), (seed, *answers))
    for seed in seeds:
        same((seed, describe(top / f"remote{seed}")), (seed, describe(top / f"local{seed}")))


@check
def a_user_links_only_what_it_could_change_and_gives_files_only_to_its_groups(top):
    top.chmod(0o777)
    client, directory = enter(top)
    client.become(1000, [50])
    for mode, expected in {0o666: "ok", 0o644: "PERM", 0o4666: "PERM", 0o2676: "PERM"}.items():
        file = client.lookup(directory, make(top / f"{mode:o}", permissions=mode).name)
        same(status(client.link, file, directory, f"{mode:o}-link"), expected)
    for asked, given in {50: 50, 51: 1000}.items():
        same(client.getattr(client.create(directory, str(asked), user=0, group=asked)).group, given)
        same((top / str(asked)).stat().st_uid, 1000)
