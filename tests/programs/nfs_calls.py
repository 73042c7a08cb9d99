"""What NFSv3's procedures do, as seen through a mount of the same tree."""

import os

from harness import KIB, MIB, check, names, noise, same, spread
from nfs_client import FILE_SYNC, NOW, enter, gateway, opaque, plait, refuses, wishes, words


def stamp(attributes):
    return attributes.size, attributes.modified, attributes.changed


@check
def each_side_sees_the_others_changes_at_once(top):
    client, directory = enter(top)
    handle = client.create(directory, "f", mode=0o644)
    for turn in range(6):
        ours, theirs = noise(300 * KIB + turn, turn), noise(200 * KIB - turn, turn + 10)
        client.write(handle, 0, ours)
        client.mkdir(directory, f"nfs{turn}")
        same((top / "f").read_bytes(), ours)
        (top / "f").write_bytes(theirs)
        (top / f"fuse{turn}").touch()
        same(client.read(handle), (theirs, True))
        same(client.names(directory), names(top))


@check
def reads_and_writes_keep_to_their_edges(top):
    client, directory = enter(top)
    handle, data = client.create(directory, "f"), noise(MIB)
    client.write(handle, 3, data, FILE_SYNC)
    client.write(handle, 5 * MIB, b"")
    same(client.read(handle, 0, 5), (bytes(3) + data[:2], False))
    same(client.read(handle, 0, 0xFFFFFFFF), ((bytes(3) + data)[:MIB], False))
    same(client.read(handle, MIB, 3), (data[-3:], True))
    same(client.read(handle, 2**64 - 1), (b"", True))
    refuses("FBIG", client.write, handle, 2**64 - 2, b"abc")
    refuses("FBIG", client.setattr, handle, size=2**63)
    refuses("ISDIR", client.read, directory)
    refuses("ISDIR", client.write, directory, 0, b"x")
    same((top / "f").read_bytes(), bytes(3) + data)


@check
def create_has_three_ways_with_a_name_that_is_taken(top):
    client, directory = enter(top)
    handle = client.create(directory, "f", verifier=b"\xff2345678")
    same(client.create(directory, "f", verifier=b"\xff2345678"), handle)
    refuses("EXIST", client.create, directory, "f", verifier=b"\xff2345679")
    refuses("EXIST", client.create, directory, "f")
    client.setattr(handle, mode=0o640, accessed=NOW, modified=NOW)
    client.write(handle, 0, b"text")
    same(client.create(directory, "f", guarded=False, mode=0o777), handle)
    same((top / "f").read_bytes(), b"text")
    client.create(directory, "f", guarded=False, size=0)
    same(((top / "f").stat().st_size, (top / "f").stat().st_mode), (0, 0o100640))
    client.mkdir(directory, "d")
    refuses("EXIST", client.create, directory, "d", guarded=False)
    client.create(directory, "g", size=7, user=5, modified=1000)
    same(((top / "g").read_bytes(), (top / "g").stat().st_uid), (bytes(7), 5))
    same((top / "g").stat().st_mtime, 1000)


@check
def a_bad_name_or_kind_is_refused_and_makes_nothing(top):
    client, directory = enter(top)
    file = client.create(directory, b"\xff\n" + b"n" * 253)
    rows = {".": "EXIST", "..": "EXIST", "": "ACCES", "a/b": "ACCES", "a\0": "ACCES"}
    for name, expected in (rows | {"n" * 256: "NAMETOOLONG"}).items():
        refuses(expected, client.create, directory, name)
        refuses(expected, client.mkdir, directory, name)
        refuses(expected, client.link, file, directory, name)
    refuses("INVAL", client.remove, directory, "..", "rmdir")
    refuses("INVAL", client.rename, directory, ".", directory, "x")
    refuses("NOTDIR", client.create, file, "x")
    refuses("NOTDIR", client.lookup, file, "..")
    refuses("PERM", client.link, directory, directory, "x")
    refuses("FBIG", client.create, directory, "x", size=2**63)
    refuses("BADTYPE", client.make, "mknod", directory, "x", words(1))
    refuses("INVAL", client.make, "mknod", directory, "x", words(4), wishes(), words(4096, 0))
    refuses("NAMETOOLONG", client.make, "symlink", directory, "x", wishes(), opaque("t" * 4096))
    refuses("INVAL", client.call, "readlink", opaque(file))
    same(os.listdir(bytes(top)), [b"\xff\n" + b"n" * 253])


@check
def a_reply_has_the_attributes_from_just_before_and_after(top):
    client, directory = enter(top)
    directory = client.mkdir(directory, "d")
    before = client.getattr(directory)
    handle = client.create(directory, "f")
    same(client.directory.before, stamp(before))
    same(client.directory.after, client.getattr(directory))
    before = client.getattr(handle)
    written = client.write(handle, 0, b"text")
    same((written.before, written.after), (stamp(before), client.getattr(handle)))
    refuses("NOT_SYNC", client.setattr, handle, guard=before.changed, size=0)
    cut = client.setattr(handle, guard=written.after.changed, size=1)
    same((cut.before, cut.after.size), (stamp(written.after), 1))
    # Another client's change must not pass for part of ours.
    (top / "d/f").write_text("other")
    assert client.write(handle, 0, b"O").before != stamp(cut.after)


@check
def cookies_hold_while_a_directory_changes_and_on_another_gateway(top):
    staying = {f"stays{number}".encode() for number in range(300)}
    for name in staying:
        (top / name.decode()).touch()
    with gateway() as second:
        (one, directory), (two, _) = enter(top), enter(top, second)
        seen, cookie, is_end = [], 0, False
        while not is_end:
            one, two = two, one
            entries, is_end = one.page(directory, cookie, 4000, is_plus=len(seen) % 3 > 0)
            seen += [entry.name for entry in entries]
            cookie = entries[-1].cookie if entries else cookie
            one.create(directory, f"new{len(seen)}{is_end}")
            if entries and entries[-1].name in staying:
                two.remove(directory, entries[-1].name)
    same(len(seen), len(set(seen)))
    assert staying | {b".", b".."} <= set(seen)
    refuses("TOOSMALL", enter(top)[0].page, directory, count=120)


@check
def a_full_listing_has_what_lookups_would_give(top):
    for directory in spread(top):
        (directory / "f").write_text(directory.name)
        os.link(directory / "f", top / f"link-{directory.name}")
    client, directory = enter(top)
    entries, is_end = client.page(directory, is_plus=True)
    same((len(entries), is_end), (18, True))
    for entry in entries:
        same(entry.handle, client.lookup(directory, entry.name))
        same(entry.attributes, client.getattr(entry.handle))
        same(entry.id, (top / entry.name.decode()).stat().st_ino)


@check
def a_handle_follows_its_file_to_a_second_gateway_until_it_is_removed(top):
    client, directory = enter(top)
    below = client.mkdir(directory, "d")
    handle = client.create(below, "f")
    client.write(handle, 0, b"text")
    (top / "d").rename(top / "e")
    (top / "e/f").rename(top / "e/g")
    with gateway() as second:
        other, same_directory = enter(top, second)
        same(same_directory, directory)
        for partition in "1230":
            plait("migrate", f"/{top.name}", "--to", partition)
            same((other.read(handle), other.lookup(below, "g")), ((b"text", True), handle))
        with open(top / "e/g"):
            (top / "e/g").unlink()
            (top / "e").rmdir()
            for either in (client, other):
                refuses("STALE", either.read, handle)
                refuses("STALE", either.getattr, handle)
                refuses("STALE", either.create, below, "f")
