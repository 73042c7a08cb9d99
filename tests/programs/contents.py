"""The ways of reading and writing a file, on one mount."""

import mmap
import os

from harness import KIB, MIB, Child, check, fails, make, noise, opened, outcome, same, spread
from syscalls import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, fallocate

# Holes need not be found to the byte, but those that are multiples of this have to be.
GRAIN = 64 * KIB


def extents(path):
    """Where the data is, as pairs of start and end."""
    found, end = [], 0
    with opened(path, os.O_RDONLY) as file:
        while (answer := outcome(os.lseek, file, end, os.SEEK_DATA)) == "ok":
            start = os.lseek(file, 0, os.SEEK_CUR)
            end = os.lseek(file, start, os.SEEK_HOLE)
            assert end > start, f"the data at {start} ends at {end}"
            found.append((start, end))
    same(answer, "ENXIO")
    return found


def overwrite(model, offset, data):
    model.extend(bytes(max(0, offset - len(model))))
    model[offset : offset + len(data)] = data


@check
def seeking_finds_data_and_holes(here):
    data = [(GRAIN, 2 * GRAIN), (4 * MIB - GRAIN, 4 * MIB + GRAIN), (13 * MIB, 13 * MIB + GRAIN)]
    with opened(here / "sparse") as file:
        fails("ENXIO", os.lseek, file, 0, os.SEEK_HOLE)
        os.ftruncate(file, 18 * MIB)
        same(extents(here / "sparse"), [])
        for start, end in data:
            os.pwrite(file, noise(end - start), start)
        same(extents(here / "sparse"), data)
        same(os.lseek(file, GRAIN + 5, os.SEEK_DATA), GRAIN + 5)
        same(os.lseek(file, 9 * MIB + 5, os.SEEK_HOLE), 9 * MIB + 5)
        fails("ENXIO", os.lseek, file, 18 * MIB, os.SEEK_HOLE)
    same(extents(make(here / "small", b"text")), [(0, 4)])
    yield
    same(extents(here / "sparse"), data)
    same(extents(here / "small"), [(0, 4)])


@check
def punching_makes_a_hole(here):
    path = make(here / "file", noise(10 * MIB))
    with opened(path) as file:
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, GRAIN, GRAIN)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 3 * MIB, 6 * MIB)
    data = [(0, GRAIN), (2 * GRAIN, 3 * MIB), (9 * MIB, 10 * MIB)]
    same(extents(path), data)
    yield
    same(extents(path), data)
    assert path.stat().st_blocks * 512 < 5 * MIB, path.stat()


@check
def fallocate_extends_punches_and_zeroes_to_the_byte(here):
    for name, unit in [("small", 100), ("medium", 5001), ("large", MIB + 1)]:
        model = bytearray(noise(9 * unit))
        with opened(make(here / name, model)) as file:
            for flags, start, length in [
                (0, 1, unit),
                (PUNCH_HOLE | KEEP_SIZE, 7, 9),
                (ZERO_RANGE, unit, unit // 2),
                (PUNCH_HOLE | KEEP_SIZE, 3 * unit, 2 * unit),
                (ZERO_RANGE | KEEP_SIZE, 9 * unit - 5, unit),
                (PUNCH_HOLE | KEEP_SIZE, 9 * unit - 20, unit),
                (KEEP_SIZE, 9 * unit, unit),
                (ZERO_RANGE, 7 * unit, 2 * unit + 30),
                (0, 6 * unit, 4 * unit),
            ]:
                # A write just before, which may not have left the mount yet.
                if start < len(model):
                    os.pwrite(file, b"mark", start - 1)
                    overwrite(model, start - 1, b"mark")
                fallocate(file, flags, start, length)
                if not flags & KEEP_SIZE:
                    overwrite(model, start + length, b"")
                if flags & (PUNCH_HOLE | ZERO_RANGE):
                    overwrite(model, start, bytes(min(length, len(model) - start)))
                same(os.fstat(file).st_size, len(model))
                same(os.pread(file, len(model) + 1, 0), model)
    with opened(here / "small") as file:
        fails("EINVAL", fallocate, file, 0, 0, 0)
        fails("ENOTSUP", fallocate, file, PUNCH_HOLE, 0, 1)
        fails("EFBIG", fallocate, file, 0, 1 << 62, 1 << 62)


@check
def copy_file_range_copies_at_any_offset_and_the_copies_are_independent(here):
    data = noise(9 * MIB + 123)
    cases = [
        (0, 0, len(data)),
        (4 * MIB, 0, 4 * MIB),
        (0, 4 * MIB, 4 * MIB + 4096),
        (4096, 8192, 64 * KIB),
        (1, 4 * MIB - 3, 70001),
        (777, 777, 5 * MIB),
        (len(data) - 10, 5, 1000),
        (len(data), 0, 1000),
    ]
    models = {}
    with opened(make(here / "source", data)) as source:
        for directory, (start, to, length) in zip(spread(here), cases, strict=True):
            model = models[directory / "copy"] = bytearray(noise(100 * KIB, seed=1))
            with opened(make(directory / "copy", model)) as copy:
                done = 0
                while step := os.copy_file_range(
                    source, copy, length - done, start + done, to + done
                ):
                    done += step
                same(done, min(length, len(data) - start))
                overwrite(model, to, data[start : start + length])
                os.pwrite(copy, b"copy", to + 2)
                overwrite(model, to + 2, b"copy")
        same(os.pread(source, len(data), 0), data)
        fails("EINVAL", os.copy_file_range, source, source, 100, 0, 50)
        same(os.copy_file_range(source, source, 4096, 0, 8192), 4096)
        same(os.pread(source, 4096, 8192), data[:4096])
        os.pwrite(source, bytes(5 * MIB), 0)
    (here / "source").unlink()
    for path, model in models.items():
        same(path.read_bytes(), model)


@check
def mappings_and_calls_see_each_other(here):
    model = bytearray(noise(5 * MIB + 100))
    with opened(make(here / "file", model)) as file:
        shared = mmap.mmap(file, 0)
        with mmap.mmap(file, 0, flags=mmap.MAP_PRIVATE) as private:
            private[:7] = b"private"
        same(shared[:], model)
        for offset in [10, 4094, 4 * MIB - 2, len(model) - 12]:
            shared[offset : offset + 6] = b"stored"
            same(os.pread(file, 6, offset), b"stored")
            os.pwrite(file, b"called", offset + 6)
            same(shared[offset : offset + 12], b"storedcalled")
            overwrite(model, offset, b"storedcalled")
        shared.flush()
    # This store is neither synced nor made while the file is open.
    with shared:
        shared[MIB : MIB + 4] = model[MIB : MIB + 4] = b"last"
    same((here / "file").read_bytes(), model)


@check
def stores_to_a_mapped_page_undo_no_write_beside_them(here):
    path, count = make(here / "file", bytes(4 * KIB)), 4000

    def write():
        with opened(path, os.O_WRONLY) as file:
            for offset in range(count):
                os.pwrite(file, b"x", offset)

    with opened(path) as file, mmap.mmap(file, 0) as shared:
        writer = Child(write)
        while writer.is_running():
            shared[-1] ^= 1
        writer.result()
    same(path.read_bytes()[:count], b"x" * count)


@check
def direct_and_buffered_calls_see_each_other(here):
    model = bytearray(noise(MIB))
    path = make(here / "file", model)
    with (
        opened(path) as buffered,
        opened(path, os.O_RDWR | os.O_DIRECT) as direct,
        mmap.mmap(-1, 256 * KIB) as aligned,
    ):
        for offset in [0, 4096, MIB - 4096, 4 * MIB - 8192]:
            os.pread(buffered, len(aligned), offset)
            aligned[:] = noise(len(aligned), seed=offset + 1)
            same(os.pwrite(direct, aligned, offset), len(aligned))
            overwrite(model, offset, aligned[:])
            same(os.pread(buffered, len(aligned), offset), aligned[:])
            os.pwrite(buffered, b"buffered", offset + 5)
            overwrite(model, offset + 5, b"buffered")
            same(os.preadv(direct, [aligned], offset), len(aligned))
            same(aligned[:], model[offset : offset + len(aligned)])
        os.pwrite(buffered, b"tail", len(model))
        same(os.preadv(direct, [aligned], len(model)), 4)
    same(path.read_bytes(), model + b"tail")


@check
def appends_go_to_the_end_wherever_that_is(here):
    path = make(here / "file", b"start")
    with opened(path, os.O_WRONLY | os.O_APPEND) as appending, opened(path) as plain:
        os.write(appending, b"-a")
        os.pwrite(plain, b"-plain", 7)
        os.lseek(appending, 0, os.SEEK_SET)
        os.write(appending, b"-b")
        same(os.lseek(appending, 0, os.SEEK_CUR), 15)
        os.pwrite(appending, b"-c", 0)
        same(os.pread(plain, 100, 0), b"start-a-plain-b-c")
        os.ftruncate(plain, 2)
        os.write(appending, noise(300 * KIB))
    same(path.read_bytes(), b"st" + noise(300 * KIB))


@check
def synchronous_writes_read_back(here):
    for name, flag in [("sync", os.O_SYNC), ("dsync", os.O_DSYNC)]:
        with opened(here / name, os.O_WRONLY | os.O_CREAT | flag) as file:
            for _ in range(4):
                same(os.write(file, noise(30001)), 30001)
        same((here / name).read_bytes(), noise(30001) * 4)
