"""What NFS clients see when a gateway or a server is lost, and when they send a call again."""

import os
import signal

from harness import KIB, MIB, check, make, names, noise, same, spread
from nfs_client import (
    FILE_SYNC,
    MOUNT,
    NFS,
    Client,
    end,
    enter,
    gateway,
    kill,
    opaque,
    pid_of,
    refuses,
    supervised,
    words,
)

PARTITIONS = range(4)
PIECES = [(0, 4 * KIB), (4 * KIB, 500 * KIB), (504 * KIB, 100 * KIB), (9 * MIB, 300 * KIB)]


def write_pieces(client, handle):
    return {client.write(handle, at, noise(length, at)).verifier for at, length in PIECES}


@check
def a_gateway_or_a_server_dies_between_write_and_commit(top):
    wanted = bytearray(sum(PIECES[-1]))
    for offset, length in PIECES:
        wanted[offset : offset + length] = noise(length, offset)
    for victims in (["nfs-0"], ["node-0"], ["namespace-0"], ["nfs-0", "node-0"]):
        (client, directory), name = enter(top), "+".join(victims)
        handle, pids = client.create(directory, name), list(map(pid_of, victims))
        verifiers = write_pieces(client, handle)
        for pid in pids:
            end(pid)
        client.connect()
        has_changed = {client.commit(handle)} != verifiers
        assert has_changed or "nfs-0" not in victims
        if has_changed:
            same(write_pieces(client, handle), {client.commit(handle)})
        kill("nfs-0")
        same((top / name).read_bytes(), wanted)


@check
def a_gateway_that_was_frozen_has_a_new_verifier_and_runs_no_old_call(top):
    with gateway() as frozen:
        (client, directory), (connected, _) = enter(top, frozen), enter(top, frozen)
        handle = client.create(directory, "f")
        verifier = client.write(handle, 0, b"text").verifier
        os.kill(frozen.pid, signal.SIGSTOP)
        # Calls that their clients give up on: in an open socket, and in one that is not accepted.
        stale = opaque(handle) + words(0, 0, 5, FILE_SYNC) + opaque("stale")
        for leaver in (connected, Client(frozen)):
            leaver.send(leaver.record(NFS, 7, stale))
        # This waits for the gateway's lease to run out.
        assert (top / "f").read_bytes() in (b"", b"text")
        os.kill(frozen.pid, signal.SIGCONT)
        assert client.commit(handle) != verifier
        same((connected.receive(), leaver.receive()), (None, None))
        assert (top / "f").read_bytes() in (b"", b"text")
        # It changes again as the gateway hears of its eviction from each of the other partitions.
        assert any(
            client.write(handle, 0, b"text").verifier == client.commit(handle) for _ in PARTITIONS
        )
    same((top / "f").read_bytes(), b"text")


@check
def every_other_change_is_durable_before_its_reply(top):
    client, directory = enter(top)
    handle = client.create(directory, "f")
    steps = [
        (lambda: client.write(handle, 0, b"text", FILE_SYNC), lambda: (top / "f").stat().st_size),
        (lambda: client.setattr(handle, user=7), lambda: (top / "f").stat().st_uid == 7),
        (lambda: client.create(directory, "g"), (top / "g").exists),
        (lambda: client.rename(directory, "g", directory, "h"), (top / "h").exists),
        (lambda: client.remove(directory, "h"), lambda: names(top) == ["f"]),
    ]
    for change, shows in steps:
        # With all its leases in hand, a gateway could keep a change to itself.
        client.connect()
        client.setattr(handle, mode=0o600)
        pid = pid_of("nfs-0")
        change()
        end(pid)
        assert shows()


@check
def a_call_that_is_sent_again_takes_effect_once(top):
    for directory in spread(top, 4):
        directory.chmod(0o1777)
    client, directory = enter(top)
    client.become(1000)
    first, second = (client.lookup(directory, name) for name in ("d0", "d1"))
    made = []
    calls = [
        lambda: made.append(client.create(first, "f", mode=0o644)),
        lambda: client.setattr(made[0], size=0),
        lambda: client.create(first, "f", guarded=False, size=0),
        lambda: client.link(made[0], second, "g"),
        lambda: client.mkdir(first, "d"),
        lambda: client.rename(first, "d", second, "e"),
        lambda: client.create(first, "e"),
        lambda: client.rename(first, "e", first, "h"),
        lambda: client.remove(second, "e", "rmdir"),
        lambda: client.remove(second, "g"),
    ]
    records = []
    for call in calls:
        call()
        records.append(client.last)
    (top / "d0/f").write_text("written later")
    (top / "d1/g").write_text("a later file of that name")
    os.chown(top / "d1/g", 1000, 1000)

    def send_all_again():
        client.connect()
        for record in records:
            client.last = record
            client.again()
            same((names(top / "d0"), names(top / "d1")), (["f", "h"], ["g"]))
            same((top / "d0/f").read_text(), "written later")

    send_all_again()
    for name in ("namespace-0", "namespace-1", "namespace-2", "namespace-3", "nfs-0"):
        kill(name)
    send_all_again()
    with gateway() as client.gateway:
        send_all_again()
        refuses("NOENT", client.rename, first, "e", first, "h")


@check
def a_write_or_a_truncation_that_is_sent_again_undoes_nothing(top):
    client, directory = enter(top)
    handle = client.create(directory, "f")
    for stale in (lambda: client.write(handle, 0, b"old"), lambda: client.setattr(handle, size=0)):
        stale()
        record = client.last
        client.write(handle, 0, b"new")
        client.connect()
        client.send(record)
        same(client.exchange(record), client.receive())
        same((top / "f").read_bytes(), b"new")
        # Its number alone does not make a call the same.
        client.xid -= 2
        client.write(handle, 0, b"own")
        same((top / "f").read_bytes(), b"own")
    for letter in (b"a", b"b"):
        client.xid = 1
        client.write(handle, 0, bytes(64 * KIB - 1) + letter)
        same((top / "f").read_bytes(), bytes(64 * KIB - 1) + letter)


@check
def a_stable_write_or_an_emptying_create_that_goes_to_another_gateway_undoes_nothing(top):
    directories = spread(top, 4)
    client, directory = enter(top)
    handle = client.create(directory, "f")
    client.write(handle, 0, b"old", FILE_SYNC)
    write = client.last
    client.create(directory, "f", guarded=False, size=0)
    create = client.last
    with gateway() as client.gateway:
        client.connect()
        (top / "f").write_bytes(b"new")
        client.last = write
        client.again()
        same((top / "f").read_bytes(), b"new")
        # Here the repetition comes first.
        late, _ = enter(top)
        client.setattr(handle, size=0)
        (top / "f").write_bytes(b"new")
        late.last = client.last
        late.again()
        same((top / "f").read_bytes(), b"new")
        # Some of these are on other partitions.
        for elsewhere in directories:
            make(elsewhere / "f", b"another file").rename(top / "f")
            client.last = create
            client.again()
            same((top / "f").read_bytes(), b"another file")


@check
def two_programs_that_say_just_the_same_are_both_served(top):
    def lock_and_unlock(client):
        client.xid = 1000
        client.mkdir(directory, "lock")
        same(names(top), ["lock"])
        client.remove(directory, "lock", "rmdir")
        same(names(top), [])

    with gateway() as second:
        for at in (None, None, second):
            client, directory = enter(top, at)
            lock_and_unlock(client)
    # libnfs has MOUNT on a connection of its own.
    client = Client(supervised())
    client.call("fsinfo", opaque(directory))
    lock_and_unlock(client)
    # One that has connected again, and has long since resent what it had to.
    client.connect()
    for _ in range(256):
        client.getattr(directory)
    lock_and_unlock(client)


@check
def a_gateway_serves_only_mounts_that_have_waited_for_it_to_start(top):
    client, directory = enter(top)
    handle, supervisor, old = client.create(directory, "f"), pid_of("supervisor"), pid_of("nfs-0")
    os.kill(supervisor, signal.SIGSTOP)
    try:
        os.kill(old, signal.SIGKILL)
        same(client.receive(), None)
        client.connect()
        client.send(client.record(NFS, 7, opaque(handle) + words(0, 0, 5, 0) + opaque("stale")))
        newcomer = Client(supervised())
        newcomer.send(newcomer.record(MOUNT, 1, opaque("/")))
    finally:
        os.kill(supervisor, signal.SIGCONT)
    same(client.receive(), None)
    same(newcomer.receive()[:20], bytes(20))
    same(client.getattr(handle).size, 0)
