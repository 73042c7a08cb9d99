"""What an export lets through, and what a gateway makes of bad input."""

import contextlib
import os
import random
import socket
import time

from harness import MIB, check, eventually, make, names, noise, same
from nfs_client import (
    LAST,
    MOUNT,
    NFS,
    Client,
    enter,
    gateway,
    opaque,
    plait,
    refuses,
    status,
    words,
)


@check
def nothing_leads_out_of_an_export(top):
    for directory in ("in/deep", "out"):
        (top / directory).mkdir(parents=True)
    for file in ("in/deep/f", "out/secret"):
        make(top / file, b"text")
    (top / "in/link").symlink_to("../out")
    inner, outer = f"/{top.name}/in", f"/{top.name}/out"
    whole, directory = enter(top)
    with gateway(f"{inner},no-root-squash", f"{outer},no-root-squash,at=/other") as fenced:
        client = Client(fenced)
        root, other = client.mount(inner), client.mount("/other")
        deep = client.mount(f"{inner}/deep")
        file = client.lookup(deep, "f")
        same((client.lookup(deep, ".."), client.lookup(root, "..")), (root, root))
        dots = client.page(root, is_plus=True)[0][:2]
        same({(entry.id, entry.handle) for entry in dots}, {((top / "in").stat().st_ino, root)})
        for path in ("/", outer, f"{inner}x", f"{inner}/../out", f"{inner}/link"):
            assert status(client.mount, path) in ("ACCES", "INVAL", "NOTDIR"), path
        refuses("STALE", client.getattr, directory)
        refuses("STALE", whole.getattr, root)
        secret = client.lookup(other, "secret")
        refuses("XDEV", client.link, secret, root, "stolen")
        refuses("XDEV", client.rename, other, "secret", root, "stolen")
        refuses("STALE", client.read, file[:20] + secret[20:28] + file[28:])
        refuses("BADHANDLE", client.read, file[:-1])

        # A file is inside for as long as one of its names is.
        os.link(top / "in/deep/f", top / "in/second")
        (top / "in/deep").rename(top / "out/deep")
        refuses("STALE", client.lookup, deep, "..")
        same(client.read(file), (b"text", True))
        (top / "in/second").unlink()
        refuses("STALE", client.read, file)
        (top / "out/deep").rename(top / "in/back")
        same(client.read(file), (b"text", True))


def reserved(at):
    for port in random.sample(range(600, 1024), 50):
        with contextlib.suppress(OSError):
            return Client(at, source=("127.0.0.1", port))
    raise AssertionError("no reserved port is free")


@check
def each_call_is_held_to_the_rules_for_its_address(top):
    top.chmod(0o777)
    make(top / "private", b"text", 0o660)
    path = f"/{top.name}"
    rules = ["net=127.0.0.1,reserved-port", "net=127.0.0.2,ro", "net=127.0.0.4/31,anon=7:8"]
    with gateway(*(f"{path},{rule}" for rule in rules)) as guarded:
        client = reserved(guarded)
        root = client.mount(path)
        file = client.create(root, "f", user=0, mode=0o666)
        same((top / "f").stat()[4:6], (65534, 65534))
        client.become(1000, [0])
        refuses("ACCES", client.read, client.lookup(root, "private"))

        for stranger in (Client(guarded), Client(guarded, source=("127.0.0.3", 0))):
            refuses("ACCES", stranger.mount, path)
            refuses("ACCES", stranger.getattr, root)
            stranger.socket.sendall(words(0))
            same(stranger.receive(), None)
        stranger.connect()
        same(stranger.exchange(stranger.record(MOUNT, 5)), words(0, 0, 0, 0, 0))

        reader = Client(guarded, source=("127.0.0.2", 0))
        same((reader.read(file), reader.access(file)), ((b"", True), 1))
        refuses("ROFS", reader.write, file, 0, b"x")
        refuses("ROFS", reader.setattr, file, size=1)
        refuses("ROFS", reader.create, root, "g")
        refuses("ROFS", reader.mkdir, root, "g")
        refuses("ROFS", reader.link, file, root, "g")
        refuses("ROFS", reader.rename, root, "f", root, "g")
        refuses("ROFS", reader.remove, root, "f")

        Client(guarded, user=None, source=("127.0.0.5", 0)).create(root, "anonymous")
        same((top / "anonymous").stat()[4:6], (7, 8))
    same(names(top), ["anonymous", "f", "private"])


@check
def a_branch_and_a_snapshot_are_exported_while_they_exist(top):
    make(top / "f", b"first")
    path = f"/{top.name}"
    with gateway(f"{path},snapshot=s", f"{path},branch=b,no-root-squash,at=/trial") as trees:
        client = Client(trees)
        refuses("NOENT", client.mount, "/trial")
        plait("snapshot", "create", "s")
        plait("branch", "create", "b")
        (top / "f").write_text("main")
        snapshot, branch = client.mount(f"/@s{path}"), client.mount("/trial")
        same(client.read(client.lookup(snapshot, "f")), (b"first", True))
        refuses("ROFS", client.create, snapshot, "g")
        client.write(client.create(branch, "g"), 0, b"from the branch")
        same(names(top), ["f"])
        plait("branch", "merge", "b")
        same((top / "g").read_text(), "from the branch")
        plait("snapshot", "delete", "s")
        plait("branch", "create", "b")
        same(client.names(client.mount("/trial")), ["f", "g"])
        for ended in (snapshot, branch):
            refuses("STALE", client.getattr, ended)
    plait("branch", "drop", "b")


@check
def a_bad_call_gets_the_rfcs_error_and_the_connection_goes_on(top):
    client, directory = enter(top)
    null, accepted = client.record(NFS, 0), words(0, 0, 0)
    garbage, bad_credentials = accepted + words(4), words(1, 1, 1)
    crowd = words(1) + opaque(words(0, 0, 0, 0, 17, *range(17)))
    write = opaque(directory) + words(0, 0)
    rows = [
        (null, accepted + words(0)),
        (null[:8] + words(3) + null[12:], words(1, 0, 2, 2)),
        (client.record(100021, 0), accepted + words(1)),
        (client.record(NFS, 0, version=4), accepted + words(2, 3, 3)),
        (client.record(NFS, 22), accepted + words(3)),
        (client.record(NFS, 1), garbage),
        (client.record(NFS, 1, opaque(bytes(65))), garbage),
        (client.record(NFS, 3, opaque(directory) + words(0xFFFFFFFF)), garbage),
        (client.record(NFS, 7, write + words(5, 0) + opaque("four")), garbage),
        (client.record(NFS, 7, write + words(MIB + 1, 0) + opaque(bytes(MIB + 1))), garbage),
        (client.record(NFS, 1, opaque(directory) + bytes(MIB)), garbage),
        (client.record(MOUNT, 1, opaque("/" * 1025)), garbage),
        (null[:24] + words(6, 0, 0, 0), bad_credentials),
        (null[:24] + crowd + words(0, 0), bad_credentials),
    ]
    port = client.gateway.address[1]
    rows += [(client.record(100000, 3, words(NFS, 3, 6, 0), 2), accepted + words(0, port))]
    for record, expected in rows:
        same(client.exchange(record), expected)
    client.socket.sendall(b"".join(words(1) + bytes([byte]) for byte in null) + words(LAST))
    same(client.receive(), accepted + words(0))


def peak_mib(pid):
    with open(f"/proc/{pid}/status") as lines:
        return next(int(line.split()[1]) >> 10 for line in lines if line.startswith("VmHWM"))


@check
def a_bad_record_closes_its_connection_and_floods_take_bounded_memory(top):
    make(top / "f", noise(MIB))
    with gateway() as target:
        endless = words(MIB) + bytes(MIB) + words(MIB)
        for stream in (words(0xFFFFFFFF), words(LAST), words(0) * 2000, endless, b"GET / HTTP/1.1"):
            client = Client(target)
            client.socket.sendall(stream)
            same(client.receive(), None)

        # They ask for 20 GiB and read none of it, and others start records that they never end.
        client, directory = enter(top, target)
        file = client.lookup(directory, "f")
        client.read(file)
        flood = (words(LAST | len(client.last)) + client.last) * 500
        hogs = [Client(target) for _ in range(140)]
        for number, hog in enumerate(hogs):
            hog.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            hog.socket.sendall(flood if number < 40 else words(LAST | MIB) + bytes(50_000))
        eventually("memory fills", lambda: peak_mib(target.pid) > 64)
        time.sleep(0.5)
        same(client.getattr(file).size, MIB)
        assert peak_mib(target.pid) < 300, peak_mib(target.pid)
        hogs.clear()
        del hog
        same(client.read(file), (noise(MIB), True))
