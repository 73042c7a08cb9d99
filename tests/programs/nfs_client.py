"""An NFSv3 client that does just as it is told, and the gateways of the cluster in this folder."""

import contextlib
import functools
import json
import os
import random
import signal
import socket
import struct
import subprocess
from types import SimpleNamespace

from harness import WAIT_SECONDS_MAX, eventually, same

NFS, MOUNT, LAST = 100003, 100005, 1 << 31
UNSTABLE, FILE_SYNC, JUKEBOX = 0, 2, 10008
PROCEDURES = """null getattr setattr lookup access readlink read write create mkdir symlink mknod
    remove rmdir rename link readdir readdirplus fsstat fsinfo pathconf commit""".split()
STATUS = {70: "STALE", 10001: "BADHANDLE", 10002: "NOT_SYNC", 10005: "TOOSMALL", 10007: "BADTYPE"}
STATUS |= {1: "PERM", 2: "NOENT", 13: "ACCES", 17: "EXIST", 18: "XDEV", 20: "NOTDIR", 21: "ISDIR"}
STATUS |= {22: "INVAL", 27: "FBIG", 28: "NOSPC", 30: "ROFS", 63: "NAMETOOLONG", 66: "NOTEMPTY"}
NOW = "now"


class Refused(Exception):
    pass


def status(call, *arguments, **options):
    """Makes a call, and returns "ok" or the name of its status."""
    try:
        call(*arguments, **options)
    except Refused as refusal:
        return str(refusal)
    return "ok"


def refuses(expected, call, *arguments, **options):
    same(status(call, *arguments, **options), expected)


def words(*values):
    return struct.pack(f">{len(values)}I", *values)


def opaque(value):
    value = os.fsencode(value)
    return words(len(value)) + value + bytes(-len(value) % 4)


def wishes(mode=None, user=None, group=None, size=None, accessed=None, modified=None):
    fields = [words(0) if it is None else words(1, it) for it in (mode, user, group)]
    fields += [words(0) if size is None else struct.pack(">IQ", 1, size)]
    for time in (accessed, modified):
        fields += [words(0) if time is None else words(1) if time == NOW else words(2, time, 0)]
    return b"".join(fields)


class Reply:
    def __init__(self, record):
        self.record, self.at = record, 0

    def take(self, layout):
        values = struct.unpack_from(">" + layout, self.record, self.at)
        self.at += struct.calcsize(">" + layout)
        return values if len(values) > 1 else values[0]

    def opaque(self):
        length = self.take("I")
        return self.take(f"{length}s{-length % 4}x")

    def optional(self, read):
        return read() if self.take("I") else None

    def attributes(self):
        fields = "kind mode links user group size used major minor system id".split()
        found = dict(zip(fields, self.take("5I2Q2I2Q"), strict=True))
        found |= {time: self.take("2I") for time in ("accessed", "modified", "changed")}
        return SimpleNamespace(**found)

    def consistency(self):
        before = self.optional(lambda: (self.take("Q"), self.take("2I"), self.take("2I")))
        return SimpleNamespace(before=before, after=self.optional(self.attributes))


class Client:
    def __init__(self, gateway, user=0, groups=(), source=("127.0.0.1", 0)):
        self.gateway, self.source, self.xid = gateway, source, random.getrandbits(31)
        self.become(user, groups)
        self.connect()

    def become(self, user, groups=()):
        """A user whose own group has the same number, or for None nobody in particular."""
        body = words(0) + opaque("test") + words(user or 0, user or 0, len(groups), *groups)
        self.credentials = words(0, 0) if user is None else words(1) + opaque(body)

    def connect(self):
        self.socket = socket.create_connection(self.gateway.address, WAIT_SECONDS_MAX, self.source)
        self.stream = self.socket.makefile("rb")

    def record(self, program, procedure, arguments=b"", version=3):
        self.xid += 1
        head = words(self.xid, 0, 2, program, version, procedure)
        return head + self.credentials + words(0, 0) + arguments

    def send(self, record):
        self.socket.sendall(words(LAST | len(record)) + record)

    def receive(self):
        """What follows the reply's number and direction. None if the connection has been closed."""
        with contextlib.suppress(ConnectionResetError):
            if mark := self.stream.read(4):
                return self.stream.read(int.from_bytes(mark) & ~LAST)[8:]

    def exchange(self, record):
        self.send(record)
        return self.receive()

    def call(self, procedure, *arguments, program=NFS):
        number = PROCEDURES.index(procedure) if program == NFS else procedure
        self.last = self.record(program, number, b"".join(arguments))
        return self.again()

    def again(self):
        """Sends the last call once more, as a client does that has had no reply."""
        eventually("the gateway answers", self.is_answered)
        reply = self.reply
        same(reply.take("4I"), (0, 0, 0, 0))
        if code := reply.take("I"):
            raise Refused(STATUS.get(code, code))
        return reply

    def is_answered(self):
        with contextlib.suppress(ConnectionError):
            self.reply = Reply(self.exchange(self.last))
            if self.reply.record:
                return self.reply.record[16:20] != words(JUKEBOX)
        self.connect()
        return False

    def mount(self, path):
        return self.call(1, opaque(path), program=MOUNT).opaque()

    def getattr(self, handle):
        return self.call("getattr", opaque(handle)).attributes()

    def setattr(self, handle, guard=None, **changes):
        guard = words(1, *guard) if guard else words(0)
        return self.call("setattr", opaque(handle), wishes(**changes), guard).consistency()

    def lookup(self, directory, name):
        return self.call("lookup", opaque(directory), opaque(name)).opaque()

    def access(self, handle):
        reply = self.call("access", opaque(handle), words(0x3F))
        reply.optional(reply.attributes)
        return reply.take("I")

    def read(self, handle, offset=0, count=1 << 20):
        """The data, and whether it reaches the end."""
        reply = self.call("read", opaque(handle), struct.pack(">QI", offset, count))
        reply.optional(reply.attributes)
        _, is_end = reply.take("2I")
        return reply.opaque(), bool(is_end)

    def write(self, handle, offset, data, stability=UNSTABLE):
        place = struct.pack(">QII", offset, len(data), stability)
        reply = self.call("write", opaque(handle), place, opaque(data))
        written = reply.consistency()
        count, granted, written.verifier = reply.take("IIQ")
        same((count, granted), (len(data), stability))
        return written

    def commit(self, handle):
        reply = self.call("commit", opaque(handle), words(0, 0, 0))
        reply.consistency()
        return reply.take("Q")

    def make(self, procedure, directory, name, *rest):
        reply = self.call(procedure, opaque(directory), opaque(name), *rest)
        handle, _ = reply.optional(reply.opaque), reply.optional(reply.attributes)
        self.directory = reply.consistency()
        return handle

    def create(self, directory, name, guarded=True, verifier=None, **changes):
        how = words(2) + verifier if verifier else words(guarded) + wishes(**changes)
        return self.make("create", directory, name, how)

    def mkdir(self, directory, name, mode=0o755):
        return self.make("mkdir", directory, name, wishes(mode))

    def remove(self, directory, name, procedure="remove"):
        return self.call(procedure, opaque(directory), opaque(name)).consistency()

    def rename(self, source, old, target, new):
        self.call("rename", *map(opaque, (source, old, target, new)))

    def link(self, handle, directory, name):
        self.call("link", *map(opaque, (handle, directory, name)))

    def page(self, directory, cookie=0, count=8192, is_plus=False):
        """Some entries, and whether they are the last."""
        sizes = words(0, 0, *[count] * (1 + is_plus))
        procedure = "readdirplus" if is_plus else "readdir"
        reply = self.call(procedure, opaque(directory), cookie.to_bytes(8), sizes)
        assert len(reply.record) - 16 <= count
        reply.optional(reply.attributes)
        reply.take("Q")
        entries = []
        while reply.take("I"):
            entry = SimpleNamespace(id=reply.take("Q"), name=reply.opaque(), cookie=reply.take("Q"))
            if is_plus:
                entry.attributes = reply.optional(reply.attributes)
                entry.handle = reply.optional(reply.opaque)
            entries.append(entry)
        return entries, bool(reply.take("I"))

    def names(self, directory):
        found, cookie, is_end = [], 0, False
        while not is_end:
            entries, is_end = self.page(directory, cookie)
            found += [os.fsdecode(entry.name) for entry in entries]
            cookie = entries[-1].cookie if entries else cookie
        return sorted(set(found) - {".", ".."})


def plait(*arguments):
    return subprocess.run(["plait", *arguments], check=True, stdout=subprocess.PIPE).stdout


def pid_of(name):
    processes = json.loads(plait("status", "--json"))["processes"]
    return next((process["pid"] for process in processes if process["name"] == name), None)


def end(pid):
    """Kills a process, and returns once it can accept no connection any more."""
    os.kill(pid, signal.SIGKILL)
    eventually("it ends", lambda: not os.path.exists(f"/proc/{pid}"))


def kill(name):
    """Kills one of the processes of `plait up`, and returns once there is another."""
    end(pid_of(name))
    eventually(f"{name} is back", lambda: pid_of(name))


def endpoint(text):
    host, port = text.split()[-1].rsplit(":", 1)
    return host, int(port)


@functools.cache
def supervised():
    """The gateway of `plait up`, which has to export `/,no-root-squash`."""
    offers = json.loads(plait("status", "--json"))["gateways"]
    return SimpleNamespace(address=endpoint(offers[0]["address"]))


@contextlib.contextmanager
def gateway(*exports):
    """A further one, by default with the same exports."""
    command = ["plait", "nfs", "--listen", "0", *(f"--export={export}" for export in exports)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            address = endpoint(process.stdout.readline().decode())
            yield SimpleNamespace(address=address, pid=process.pid)
        finally:
            process.send_signal(signal.SIGCONT)
            process.terminate()


def enter(top, at=None):
    """A client, and its handle of a check's directory."""
    client = Client(at or supervised())
    return client, client.mount(f"/{top.name}")
