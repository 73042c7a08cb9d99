"""Two mounts race, and the results are those of two processes on one disk."""

import contextlib
import os
import sqlite3
import struct
from functools import partial

from harness import (
    SOAK,
    check,
    make,
    names,
    noise,
    open_and_close,
    opened,
    outcome,
    same,
    spread,
    together,
)
from syscalls import NOREPLACE, rename

ROUNDS = 200 if SOAK else 40


def race(*moves):
    """Starts the moves at one moment, round after round, and returns each round's outcomes."""

    def play(move, meet):
        outcomes = []
        for turn in range(ROUNDS):
            meet()
            outcomes.append(outcome(move, turn))
        return outcomes

    return list(zip(*together(*(partial(play, move) for move in moves)), strict=True))


def place(top, turn):
    """A path of that round's own, in one of the directories that `spread` makes."""
    return top / f"d{turn % 8}" / str(turn)


def winner(outcomes, *errors):
    """Which of two moves succeeded, given that the other failed with one of these errors."""
    assert outcomes.count("ok") == 1 and set(outcomes) <= {"ok", *errors}, outcomes
    return outcomes.index("ok")


@check
def one_exclusive_create_wins(one, two):
    def create(top, turn):
        with opened(place(top, turn), os.O_WRONLY | os.O_CREAT | os.O_EXCL) as file:
            os.write(file, bytes(top))

    spread(one)
    for turn, outcomes in enumerate(race(partial(create, one), partial(create, two))):
        text = bytes([one, two][winner(outcomes, "EEXIST")])
        same([place(top, turn).read_bytes() for top in [one, two]], [text] * 2)


@check
def one_mkdir_wins(one, two):
    spread(one)
    rounds = race(lambda turn: place(one, turn).mkdir(), lambda turn: place(two, turn).mkdir())
    for turn, outcomes in enumerate(rounds):
        winner(outcomes, "EEXIST")
        same(place(one, turn).stat().st_ino, place(two, turn).stat().st_ino)
    same({directory.stat().st_nlink for directory in two.iterdir()}, {2 + ROUNDS // 8})


@check
def plain_creates_of_one_name_open_one_file(one, two):
    def create(top, offset, turn):
        with opened(place(top, turn)) as file:
            os.pwrite(file, b"ab"[offset : offset + 1], offset)

    spread(one)
    same(set(race(partial(create, one, 0), partial(create, two, 1))), {("ok", "ok")})
    same({place(one, turn).read_bytes() for turn in range(ROUNDS)}, {b"ab"})


@check
def one_rename_of_a_file_wins(one, two):
    def move(top, step, turn):
        os.rename(place(top, turn), place(top, turn + step).with_name(f"{turn}-moved"))

    spread(one)
    for turn in range(ROUNDS):
        os.mknod(place(one, turn))
    for turn, outcomes in enumerate(race(partial(move, one, 1), partial(move, two, 2))):
        path = place(two, turn + 1 + winner(outcomes, "ENOENT")).with_name(f"{turn}-moved")
        same(path.stat().st_nlink, 1)
    same(len(list(one.glob("*/*"))), ROUNDS)


@check
def one_rename_to_a_free_name_wins(one, two):
    def move(top, step, turn):
        source = make(place(top, turn + step).with_name(f"{turn}-source"), bytes(top))
        rename(source, place(top, turn), NOREPLACE)

    spread(one)
    for turn, outcomes in enumerate(race(partial(move, one, 1), partial(move, two, 2))):
        same(place(one, turn).read_bytes(), bytes([one, two][winner(outcomes, "EEXIST")]))
    same(len(list(two.glob("*/*-source"))), ROUNDS)


@check
def a_plain_create_succeeds_while_the_name_is_being_removed(one, two):
    def create(_):
        for _ in range(5):
            with opened(one / "name") as file:
                os.pwrite(file, b"text", 0)
                same(os.pread(file, 10, 0), b"text")

    def remove(_):
        for _ in range(5):
            (two / "name").unlink(missing_ok=True)

    same(set(race(create, remove)), {("ok", "ok")})


@check
def a_name_that_is_being_replaced_always_opens_a_whole_file(one, two):
    def replace(top, turn):
        make(place(top, turn), bytes([turn]) * 6000).rename(top / "name")

    def read(top, _):
        for _ in range(5):
            contents = (top / "name").read_bytes()
            same(contents, (contents[:1] or b"?") * 6000)

    spread(one)
    replace(one, 0)
    for writer, reader in [(one, two), (two, one)]:
        same(set(race(partial(replace, writer), partial(read, reader))), {("ok", "ok")})


@check
def appended_records_are_neither_lost_nor_torn(one, two):
    header = struct.Struct("BB")

    def record(writer, number):
        return header.pack(writer, number) + noise(1000 + number % 9 * 1499, writer * 256 + number)

    def append(writer, top, meet):
        with opened(top / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as log:
            for number in range(ROUNDS):
                meet()
                same(os.write(log, record(writer, number)), len(record(writer, number)))

    together(*(partial(append, writer, top) for writer, top in enumerate([one, two] * 2)))
    log, at, counts = (one / "log").read_bytes(), 0, [0] * 4
    same((two / "log").read_bytes(), log)
    while at < len(log):
        writer, _ = header.unpack_from(log, at)
        assert writer < len(counts), f"no record begins at {at}"
        wanted = record(writer, counts[writer])
        same(log[at : at + len(wanted)], wanted)
        at += len(wanted)
        counts[writer] += 1
    same(counts, [ROUNDS] * 4)


@check
def two_directories_never_move_into_each_other(one, two):
    # Each goes into a child of the other, so that the two renames have no directory in common.
    def move(top, mover, host, turn):
        os.rename(place(top, turn + mover) / str(mover), place(top, turn + host) / f"{host}/in/it")

    spread(one)
    for turn in range(ROUNDS):
        for side in [0, 1]:
            (place(one, turn + side) / f"{side}/in").mkdir(parents=True)
    for turn, outcomes in enumerate(race(partial(move, one, 0, 1), partial(move, two, 1, 0))):
        mover = winner(outcomes, "ENOENT", "EINVAL")
        host = 1 - mover
        for top in [one, two]:
            assert not (place(top, turn + mover) / str(mover)).exists()
            same(names(place(top, turn + host) / f"{host}/in/it/in"), [])


@check
def a_directory_is_removed_or_gains_an_entry_but_not_both(one, two):
    def add(turn):
        path = place(two, turn) / "entry"
        match turn % 4:
            case 0:
                open_and_close(path, os.O_WRONLY | os.O_CREAT)
            case 1:
                path.mkdir()
            case 2:
                os.link(two / "file", path)
            case 3:
                os.rename(two / f"file{turn}", path)

    spread(one)
    make(one / "file")
    for turn in range(ROUNDS):
        place(one, turn).mkdir()
        os.mknod(one / f"file{turn}")
    for turn, outcomes in enumerate(race(lambda turn: place(one, turn).rmdir(), add)):
        assert outcomes in [("ok", "ENOENT"), ("ENOTEMPTY", "ok")], (turn, outcomes)
        added = outcomes[1] == "ok"
        for top in [one, two]:
            same([place(top, turn).exists(), (place(top, turn) / "entry").exists()], [added] * 2)
        same((one / f"file{turn}").exists(), not (added and turn % 4 == 3))
    links = sum(place(one, turn).exists() for turn in range(2, ROUNDS, 4))
    same((one / "file").stat().st_nlink, 1 + links)


@check
def sqlite_loses_no_transaction_of_either_mount(one, two):
    # With a rollback journal: a write-ahead log needs memory that all its users share.
    def connect(top):
        return contextlib.closing(sqlite3.connect(top / "db", timeout=50, isolation_level=None))

    def count(top, meet):
        with connect(top) as database:
            for _ in range(ROUNDS // 2):
                meet()
                database.executescript("""
                    begin immediate;
                    insert into log select count(*), randomblob(3000) from log;
                    commit
                """)

    with connect(one) as database:
        database.execute("create table log (number unique, padding)")
    together(partial(count, one), partial(count, two))
    for top in [one, two]:
        with connect(top) as database:
            same(database.execute("pragma integrity_check").fetchall(), [("ok",)])
            numbers = database.execute("select number from log order by 1").fetchall()
            same(numbers, [(number,) for number in range(ROUNDS)])
