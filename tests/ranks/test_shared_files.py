"""One file written from several nodes, and checkpoints that are damaged on their way to the disk."""

import errno
import fcntl
import io
import os
import time

import numpy as np
import pytest
from helpers import COMM, LAST, RANK, SIZE, refused

import parcg
from parcg.errors import FileError
from parcg.parallel import files
from parcg.solver import checkpoint_file

PAGE = 4096


class NfsFile(io.FileIO):
    """Caches the file when it is opened. A write that is not locked sends whole pages from that cache."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.cache, self.locks = bytearray(self.readall()), []
        time.sleep(0.05)  # so that ranks which write at once have all opened it first

    def write(self, data):
        start, stop = self.tell(), self.tell() + len(data)
        self.cache += bytes(max(0, stop + PAGE - len(self.cache)))
        self.cache[start:stop] = data
        if not any(first <= start and stop <= last for first, last in self.locks):
            size = max(stop, os.fstat(self.fileno()).st_size)
            start, stop = start - start % PAGE, min(stop + -stop % PAGE, size)
        os.pwrite(self.fileno(), self.cache[start:stop], start)


@pytest.mark.parametrize("length", [5, 150_001])
@pytest.mark.parametrize("refusal", ["never", "everywhere", "on one rank", "midway"])
def test_no_bytes_are_lost_on_nfs(refusal, length, mpi_tmp_path, monkeypatch):
    def lockf(file, command, count, start):
        if {"everywhere": True, "on one rank": LAST, "midway": file.locks}.get(refusal):
            raise OSError(errno.ENOSYS if LAST else errno.ENOLCK, "no locks")
        assert count > 0
        file.locks.append((start, start + count))

    def sections(rank):
        return [bytes([rank + 1]) * length, b"-" * (rank % 2), bytes([rank + 101]) * (length + rank)]

    monkeypatch.setattr(files, "open", NfsFile, raising=False)
    monkeypatch.setattr(fcntl, "lockf", lockf)
    files.write_in_order(str(mpi_tmp_path / "x"), parcg.Layout(1).mpi, b"header", sections(RANK))
    expected = b"header" + b"".join(sections(rank)[k] for k in range(3) for rank in range(SIZE))
    assert np.array_equal(np.fromfile(mpi_tmp_path / "x", np.uint8), np.frombuffer(expected, np.uint8))


@pytest.mark.parametrize("where", [0, 40, -8 * 4 * SIZE - 1, -1], ids=["magic", "header", "table", "vector"])
def test_a_damaged_draft_does_not_replace_the_checkpoint(where, mpi_tmp_path, monkeypatch):
    path, layout, write = mpi_tmp_path / "checkpoint", parcg.Layout(4), files._write

    def save(value):
        checkpoint_file.save(str(path), layout, {}, {"history": np.ones(2)}, {"x": np.full(4, value)})

    def write_and_damage(draft, *arguments, **keywords):
        written = write(draft, *arguments, **keywords)
        COMM.Barrier()
        if LAST:
            content = bytearray(draft.read_bytes())
            content[where] ^= 1
            draft.write_bytes(content)
        return written

    save(1.0)
    good = path.read_bytes()
    monkeypatch.setattr(files, "_write", write_and_damage)
    with refused("does not read back intact", FileError):
        save(2.0)
    assert path.read_bytes() == good and os.listdir(mpi_tmp_path) == ["checkpoint"]
