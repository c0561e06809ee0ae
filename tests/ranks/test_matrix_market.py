import bz2
import gzip
import io
import lzma
import tarfile
from decimal import Decimal

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import assert_close, mine, random_sparse, refused, saved, whole, whole_matrix
from public_matrices import each_file

import parcg
from parcg.io import numbers

CLEAN = "%%MatrixMarket matrix coordinate real symmetric\n% note\n"
CLEAN += "3 3 4\n1 1 12.0\n2 1 -1.5\n2 2 1000.0\n3 3 0.1\n"
EXPECTED = [[12, -1.5, 0], [-1.5, 1000, 0], [0, 0, 0.1]]


def archive(**members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, text in members.items():
            member = tarfile.TarInfo(f"case/{name}.mtx")
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


VARIANTS = {
    "clean": CLEAN,
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "tabs": CLEAN.replace(" ", "\t "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Latin-1": CLEAN.replace("note", "caf\xe9 \x85").encode("latin-1"),
    "upper case": CLEAN.upper(),
    "bare point": CLEAN.replace("12.0", "12.").replace("0.1", "+.1"),
    "Fortran exponent": CLEAN.replace("1000.0", "1.0D+03").replace("0.1", "1.0-001"),
    "25 digits": CLEAN.replace("0.1", "0.1000000000000000055511151"),
    "no last newline": CLEAN.rstrip(),
    "duplicates": CLEAN.replace("3 3 4", "3 3 5").replace("1 1 12.0", "1 1 5\n1 1 7"),
    "upper triangle": CLEAN.replace("2 1 -1.5", "1 2 -1.5"),
    "comments in the body": CLEAN.replace("2 2", "% more\n2 2") + "% end",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "SuiteSparse archive": archive(case_b="other", case=CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_matrix(name, mpi_tmp_path):
    assert_close(whole_matrix(parcg.read_matrix(saved(mpi_tmp_path / "A", VARIANTS[name]))), EXPECTED, 0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 3 4", "3 3 5", "A.mtx: the header promises 5 entries, and the file has 4"),
        ("3 3 4", "3 3 2", "A.mtx, line 6: the header promises 2 entries"),
        ("2 2 1", "0 2 1", "line 6: '0' in '0 2 1000.0' is no index"),
        ("3 3 0.1", "3 4 0.1", "line 7: '4' in"),
        ("2 2 1", "2.5 2 1", "line 6: '2.5' in"),
        ("-1.5", "-1,5", "line 5: '-1,5' is not a finite number; write a decimal point"),
        ("-1.5", "nan", "line 5: 'nan' is not a finite"),
        ("-1.5", "1e999", "line 5: '1e999' is not a finite"),
        ("-1.5", "-1.5e", "line 5: '-1.5e' is not"),
        (" -1.5", "", r"line 5: 3 number\(s\) are expected"),
        ("-1.5", "-1.5 2", r"line 5: 3 number\(s\) are expected"),
        ("3 3 0.1", "1 2 -1.5", r"lists both \(1, 2\) and \(2, 1\)"),
        ("3 3 4", "3 4 4", "line 3: a symmetric matrix must be square"),
        ("3 3 4", "3 3", "line 3: the numbers of rows, columns, entries are expected"),
        ("real", "rael", "line 1: 'rael' is none of"),
        ("symmetric", "skew-symmetric", "has a zero diagonal"),
        ("3 3 4", f"{10**15} {10**15} 4", "needs at least"),
        ("%%MatrixMarket", "%", "ambiguous: a triangular matrix, or half of a symmetric one"),
        (CLEAN, "", "the file is empty"),
    ],
)
def test_faults_are_named_with_the_file_and_the_line(old, new, message, mpi_tmp_path):
    with refused(message):
        parcg.read_matrix(saved(mpi_tmp_path / "A.mtx", CLEAN.replace(old, new)))


def test_what_is_no_file(mpi_tmp_path):
    with refused("absent.mtx: cannot be read: No such file"):
        parcg.read_matrix(mpi_tmp_path / "absent.mtx")
    with refused("not an ordinary file"):
        parcg.read_matrix(mpi_tmp_path)
    with refused("an archive must hold one matrix file"):
        parcg.read_matrix(saved(mpi_tmp_path / "two.tar.gz", archive(one=CLEAN, two=CLEAN)))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_what_scipy_writes_is_read_in_many_chunks(dtype, symmetry, dense, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(numbers, "CHUNK_BYTES", 100)
    B = random_sparse(np.random.default_rng(0), 19, 19, dtype)
    A = {"general": B[:, :12], "symmetric": B + B.T, "hermitian": B + B.conj().T, "skew-symmetric": B - B.T}
    given = A[symmetry].toarray() if dense else A[symmetry]
    path = saved(mpi_tmp_path / "A.mtx", lambda path: scipy.io.mmwrite(path, given, symmetry=symmetry))
    assert_close(whole_matrix(parcg.read_matrix(path)), A[symmetry], 0)


def test_decimals_are_rounded_as_python_rounds_them(mpi_tmp_path):
    rng = np.random.default_rng(0)
    doubles = rng.integers(0, 0x7FE << 52, 4000).view(float).tolist()
    words = [f"{value:.{rng.integers(0, 26)}e}" for value in doubles] + [repr(-value) for value in doubles]
    words += [str((Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2) for value in doubles[:1000]]
    words += [str(2**53 + k) for k in range(9)] + [f"{value:.30f}" for value in rng.random(500) ** 20]
    words += [
        "0",
        "-0.0",
        "5e-324",
        "2.2250738585072011e-308",
        "1.7976931348623157e308",
        "1e-999",
        "1" + "0" * 40,
    ]
    text = f"%%MatrixMarket matrix array real general\n{len(words)} 1\n" + "\n".join(words)
    read = whole(parcg.read_vector(saved(mpi_tmp_path / "v.mtx", text)))
    assert read.tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize(
    "body",
    [
        "matrix array real general\n3 1\n1\n0\n3",
        "matrix array integer general\n1 3\n1\n0\n3",
        "matrix coordinate real general\n3 1 3\n3 1 1\n1 1 1\n3 1 2",
        "vector coordinate real general\n3 2\n1 1\n3 3",
    ],
)
def test_vectors(body, mpi_tmp_path):
    layout, path = parcg.Layout.even(3), saved(mpi_tmp_path / "b.mtx", f"%%MatrixMarket {body}")
    assert np.array_equal(parcg.read_vector(path, layout), mine([1, 0, 3], layout))
    with refused("this vector has 3 entries, where 4 are expected"):
        parcg.read_vector(path, parcg.Layout.even(4))


@each_file("formats/matrix_market/*", "unsymmetric/*.mtx", "rectangular/*.mtx", "complex/*.mtx")
def test_public_files_are_read_as_scipy_reads_them(path):
    expected = sp.csr_array(scipy.io.mmread(path))
    assert (whole_matrix(parcg.read_matrix(path)) != expected).nnz == 0
