"""Seeded random systems and damaged files."""

import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    FOR_ONE_FIELD,
    assert_close,
    distribute,
    is_at_rounding,
    random_definite,
    random_sparse,
    random_split,
    random_values,
    relative_residual,
    saved,
    solved,
    whole,
    whole_matrix,
)

import parcg
from parcg.preconditioners import IC, BlockJacobi

PRECONDITIONERS = [None, "auto", *FOR_ONE_FIELD, IC(levels=2), BlockJacobi(4)]


@pytest.mark.parametrize("seed", range(120))
def test_converged_is_always_true(seed):
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.integers(1, 50)), [float, complex][rng.integers(2)]
    kind = ["tame", "scaled", "ill", "indefinite", "singular"][seed % 5]
    A = random_definite(rng, n, dtype).toarray()
    if kind in ("ill", "indefinite", "singular"):
        Q = np.linalg.qr(random_values(rng, (n, n), dtype))[0]
        spectrum = np.geomspace(1, 10.0 ** -rng.integers(1, 18), n)
        spectrum[: n // 3] *= {"ill": 1, "indefinite": -1, "singular": 0}[kind]
        A = Q * spectrum @ Q.conj().T
        A = (A + A.conj().T) / 2
    if kind == "scaled":
        scale = 10.0 ** rng.uniform(-6, 6, n)
        A = A * scale * scale[:, None]
    A *= rng.choice([-1, 1]) * 10.0 ** rng.integers(-100, 100)
    b = random_values(rng, n, dtype) * 10.0 ** rng.integers(-100, 100)
    x0 = random_values(rng, n) * abs(b).max() / abs(A).max() * 10.0 ** rng.integers(9) if seed % 3 else None
    rtol = 10.0 ** -rng.integers(4, 13 if kind == "tame" else 17)
    preconditioner = PRECONDITIONERS[rng.integers(len(PRECONDITIONERS))]
    result, x = solved(
        A, b, x0, random_split(rng, n), preconditioner=preconditioner, rtol=rtol, maxiter=500, check=False
    )
    assert np.isfinite(x).all() and (result.converged or kind != "tame")
    if result.converged:
        is_rounded = result.reason is parcg.Reason.BACKWARD_ERROR
        assert is_at_rounding(A, x, b) if is_rounded else relative_residual(A, x, b) <= rtol
        if (condition := np.linalg.cond(A)) < 1e10:
            assert_close(x, np.linalg.solve(A, b), n * condition * (rtol + 1e-15))


def mutated(rng, content):
    at = int(rng.integers(len(content)))
    other = bytes(
        [rng.choice(list(b"0123456789-+.eE, \n%\0\xff")) if rng.random() < 0.7 else rng.integers(256)]
    )
    return [
        content[:at],
        content[:at] + other + content[at + 1 :],
        content[:at] + other * int(rng.integers(1, 20)) + content[at:],
        content[:at] + content[at + int(rng.integers(1, 9)) :],
    ][rng.integers(4)]


def in_memory(write, value):
    file = io.BytesIO()
    write(file, value)
    return file.getvalue()


def plain_reading(content):
    """A slow reader of real, general coordinate files."""
    lines = [line.partition(b"%")[0].split() for line in content.split(b"\n")[1:]]
    (height, width, count), *entries = filter(None, lines)
    assert int(count) == len(entries)
    i, j, values = zip(*((int(i) - 1, int(j) - 1, float(value)) for i, j, value in entries), strict=True)
    return sp.csr_array((values, (i, j)), (int(height), int(width)))


@pytest.mark.parametrize("name", ["mtx", "gz", "npz", "hb", "petsc", "npy", "csv"])
def test_a_damaged_file_gives_its_content_or_an_input_error(name, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr("parcg.parallel.memory.memory_limit", lambda: 2**26)  # keeps a mutated size quick
    rng, path = np.random.default_rng(0), mpi_tmp_path / "file"
    A = sp.csr_array(np.round(random_sparse(rng, 6, 6, density=0.4).toarray(), 2))
    parcg.write_matrix(path, distribute(A), format="petsc")
    text, v = in_memory(scipy.io.mmwrite, A), A.data
    content = {
        "mtx": lambda: text,
        "gz": lambda: gzip.compress(text, mtime=0),
        "npz": lambda: saved(mpi_tmp_path / "A.npz", lambda p: sp.save_npz(p, A.tocsc(), False)).read_bytes(),
        "hb": lambda: saved(mpi_tmp_path / "A.hb", lambda p: scipy.io.hb_write(p, A.tocsc())).read_bytes(),
        "petsc": path.read_bytes,
        "npy": lambda: in_memory(np.save, v),
        "csv": lambda: b"value\n" + in_memory(np.savetxt, v),
    }[name]()
    refusals = 0
    for damaged in [content] + [mutated(rng, content) for _ in range(120)]:
        saved(path, damaged)
        try:
            read = (
                whole(parcg.read_vector(path))
                if name in ("npy", "csv")
                else whole_matrix(parcg.read_matrix(path))
            )
        except parcg.InputError:
            assert damaged is not content
            refusals += 1
            continue
        if damaged is content or name in ("gz", "npz"):  # these carry checksums
            assert_close(read, v if read.ndim == 1 else A, 0)
        elif name == "mtx":
            assert (read != plain_reading(damaged)).nnz == 0
    assert refusals > 20
