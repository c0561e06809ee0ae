"""Tables with headers, the text that other programs print, and files that could be read in two ways."""

import io
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import COMM, assert_close, refused, saved, whole, whole_matrix

import parcg
from parcg.io.source import Source

A = sp.csr_array([[2.5, -0.5, 0, 0], [-1, 2.5, -0.5, 0], [0, -1, 2.5, -0.5], [0, 0, -1, 2.5]])
B = [-0.25, 0, 0.25, 0.5]
XY = np.array([[1000.5, -0.5], [2.25, 0.75], [3.5, 1.5]])


def entries(form, first=1, matrix=A):
    """A line for each entry, from its count k, its indices i and j, and its value v."""
    coo = sp.coo_array(matrix)
    rows = enumerate(zip(coo.row + first, coo.col + first, coo.data, strict=True), first)
    return "".join(form.format(k=k, i=i, j=j, v=v) + "\n" for k, (i, j, v) in rows)


def points(form):
    return "".join(form.format(k=k, x=x, y=y) + "\n" for k, (x, y) in enumerate(XY))


def by_rows(label, pair, matrix=A):
    rows = [[pair.format(j, v) for j, v in enumerate(row) if v] for row in matrix.toarray()]
    return "".join(label.format(i) + "".join(row) + "\n" for i, row in enumerate(rows))


def octave(name, matrix):
    keys = f"# name: {name}\n# type: sparse matrix\n# nnz: {matrix.nnz}\n# rows: 4\n# columns: 4\n"
    return keys + entries("{i} {j} {v:g}", matrix=matrix.tocsc()) + "\n\n"


def as_saved(text):
    """The text as it is, and as editors and shells on other systems save it."""
    return [
        text,
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.encode("utf-8-sig").decode().encode("utf-16"),
        text.replace("\n", "\r\r\n"),
        text.replace("\n", "\r"),
    ]


def read(folder, text, **keywords):
    return whole_matrix(parcg.read_matrix(saved(folder / "A.txt", text), **keywords))


PLAIN = entries("{i} {j} {v}")
PETSC = "Mat Object: 2 MPI processes\n  type: mpiaij\n" + by_rows("  row {}: ", "  ({}, {:g})  ")
PETSC_MATLAB = (
    "%Mat Object: 1 MPI process\n%  type: seqaij\n% Size = 4 4 \n% Nonzeros = 10 \nzzz = zeros(10,3);\n"
    f"zzz = [\n{entries('{i} {j}  {v:.16e}')}];\n Mat_0 = spconvert(zzz);\n"
)
PETSC_VEC = "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n-0.25\n0.\nProcess [1]\n0.25\n0.5\n"
MFEM_MATLAB = "% size 4 4\n% Non Zeros 10\n" + entries("{i} {j} {v:.14e}")
OCTAVE_B = "# name: b\n# type: matrix\n# rows: 4\n# columns: 1\n -0.25\n 0\n 0.25\n 0.5\n\n\n"

MATRICES = {
    "pandas": ",row,col,value\n" + entries("{k},{i},{j},{v}", 0),
    "pandas, unnamed": ",0,1,2\n" + entries("{k},{i}.0,{j}.0,{v}", 0),
    "pandas, unnamed, no index": "0,1,2\n" + entries("{i}.0,{j}.0,{v}", 0),
    "pandas, tabs": "\ti\tj\tv\n" + entries("{k}\t{i}\t{j}\t{v}", 0),
    "pandas, saved twice": ",Unnamed: 0,i,j,v\n" + entries("{k},{k},{i},{j},{v}", 0),
    "write.csv": '"","i","j","x"\n' + entries('"{k}",{i},{j},{v}'),
    "write.table": '"i" "j" "x"\n' + entries('"{k}" {i} {j} {v}'),
    "polars": "index,row,col,data\n" + entries("{k},{i},{j},{v}", 0),
    "reordered": "Value (N/m);Column;Row\n" + entries("{v};{j};{i}"),
    "savetxt": "# col row value\n" + entries("{j} {i} {v}"),
    "prose": "% rows by columns\n" + PLAIN,
    "remarks": "row,note,col,value\n" + entries('{i},"a, b",{j},{v}'),
    "a Jacobian": "i,j,J\n" + entries("{i},{j},{v}"),
    "rows and entries": "4 10\n" + PLAIN,
    "size as reals": "4.0 4.0 10.0\n" + entries("{i}.0 {j}.0 {v}"),
    "hypre": "0 3 0 3\n" + entries("{i} {j} {v:.14e}", 0),
    "MFEM": by_rows("[row {}]\n", " ({},{:g})"),
    "MFEM for MATLAB": MFEM_MATLAB + "4 4 0.0\n",
    "PETSc": PETSC + PETSC_VEC,
    "PETSc for MATLAB": PETSC_MATLAB,
    "Octave": octave("K", A) + OCTAVE_B + "# name: s\n# type: string\n# elements: 1\n# length: 3\n1 2\n",
    "Octave's table": "# name: T\n# type: matrix\n# rows: 10\n# columns: 3\n" + PLAIN,
}

BAD_MATRICES = {
    "line 1: this is ambiguous: a line number": entries("{k},{i},{j},{v}"),
    "line 1: this is ambiguous: an entry, or the names": "0,1,2\n" + entries("{i},{j},{v}", 0),
    "line 1: '4 4 10' is ambiguous": "4 4 10\n" + PLAIN.removesuffix("4 4 2.5\n"),
    "line 1: '10 4 4' is ambiguous": "10 4 4\n" + PLAIN,
    "line 1: '4 10' is ambiguous": "4 10\n" + PLAIN.removesuffix("4 4 2.5\n"),
    "line 1: this promises 11 entries": "4 4 11\n" + entries("{i} {j} {v} 1"),
    "line 13: this is ambiguous: a second matrix": "# K\n" + PLAIN + "# M\n" + PLAIN,
    "line 1: 'NA' is not": "NA 1 2.5\n" + PLAIN,
    "line 11: '#N/A' is not": PLAIN + "#N/A 1 2.5\n",
    "no grouping of thousands": entries("{i};{j};1 000.5"),
    "line 10: '2,5' is ambiguous": entries('{i},{j},"2,5"'),
    "line 1: write a decimal point": entries("{i};{j};2.500,5"),
    "each of K, M could be": octave("K", A) + octave("M", 2 * A),
    "line 1: K should have 10 entries": octave("K", A).replace("4 4 2.5\n", ""),
    "each of Mat, Mat#2 could be": 2 * PETSC,
    "line 6: this bracket is never closed": PETSC_MATLAB.partition("];")[0],
    "line 9: row 4 is expected": 2 * by_rows("[row {}]\n", " ({},{:g})"),
    "promises 10 entries, and the file has 9": MFEM_MATLAB.rpartition("4 4 2")[0],
    "the next rank's file is missing": "0 1 0 1\n" + entries("{i} {j} {v}", 0, A[:2]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_as_programs_print_it(name, mpi_tmp_path):
    for content in as_saved(MATRICES[name]):
        assert_close(read(mpi_tmp_path, content), A, 0)


@pytest.mark.parametrize("message", BAD_MATRICES)
def test_a_matrix_that_could_be_misread_is_refused(message, mpi_tmp_path):
    with refused(message):
        read(mpi_tmp_path, BAD_MATRICES[message])


def test_variables_triangles_and_complex_values_in_text(mpi_tmp_path):
    assert_close(read(mpi_tmp_path, octave("K", A) + octave("M", sp.tril(A)), variable="M"), sp.tril(A), 0)
    upper = "Mat Object: 1 MPI process\n  type: seqsbaij\n" + by_rows("row {}:", " ({}, {}) ", sp.triu(A))
    assert_close(read(mpi_tmp_path, upper), sp.triu(A) + sp.triu(A, 1).T, 0)
    for text in (
        "Mat Object: 1 MPI process\n" + by_rows("row {}:", " ({}, {:g} - 2. i)"),
        "0 3 0 3\n" + entries("{i} {j} {v:.14e} , -2.0e+00", 0),
        ",imag,real,j,i\n" + entries("{k},-2,{v},{j},{i}"),
        ",i,j,v\n" + entries("{k},{i},{j},({v}-2j)"),
    ):
        assert_close(read(mpi_tmp_path, text), A - 2j * (A != 0), 0)


@pytest.mark.parametrize("digits", [".14e", ".16e", "g"])
def test_the_files_of_each_rank_of_hypre(digits, mpi_tmp_path):
    lines = entries(f"{{i}} {{j}} {{v:{digits}}}", 0).splitlines(keepends=True)
    values = [f"{value:{digits}}\n" for value in B]
    for rank, (start, stop) in enumerate([(0, 2), (2, 2), (2, 4)]):
        own = "".join(line for line in lines if start <= int(line[0]) < stop)
        saved(mpi_tmp_path / f"A.{rank:05}", f"{start} {stop - 1} {start} {stop - 1}\n{own}")
        numbered = "".join(f"{k} {values[k]}" for k in range(start, stop))
        saved(mpi_tmp_path / f"b.{rank:05}", f"{start} {stop - 1}\n{numbered}")
        saved(mpi_tmp_path / f"mode.{rank:05}", f"{start} {stop}\n{numbered}")
        saved(mpi_tmp_path / f"p.{rank}", f"{stop - start}\n" + "".join(values[start:stop]))
        saved(mpi_tmp_path / f"p.INFO.{rank}", f"4\n{start}\n{stop}\n")
    assert_close(whole_matrix(parcg.read_matrix(mpi_tmp_path / "A.00000")), A, 0)
    for name in ("b.00000", "mode.00000", "p.0"):
        assert whole(parcg.read_vector(mpi_tmp_path / name)).tolist() == B
    for name in ("b.00002", "p.2"):
        with refused("one rank's part: give the first file"):
            parcg.read_vector(mpi_tmp_path / name)
    saved(mpi_tmp_path / "A.00003", "2 3 2 3\n")
    with refused("A.00003, line 1: .* left from another run"):
        parcg.read_matrix(mpi_tmp_path / "A.00000")
    saved(mpi_tmp_path / "b.00001", lambda path: path.unlink())
    with refused("the file of rank 1, .*, is missing"):
        parcg.read_vector(mpi_tmp_path / "b.00000")


@pytest.mark.parametrize(
    "text",
    [
        PETSC + PETSC_VEC,
        PETSC_MATLAB + "%Vec Object: 1 MPI process\n%  type: seq\nb = [\n-2.5e-01\n0\n2.5e-01\n5e-01\n];\n",
        "Vec Object: 1 MPI process\n  type: seq\n0: -0.25\n1: 0.\n2: 0.25\n3: 0.5\n",
        octave("K", A) + OCTAVE_B,
        "4\n" + "".join(f"{value:.14e}\n" for value in B),
        "1 4\n" + "".join(f"{k} {value:.16e}\n" for k, value in enumerate(B, 1)),
        ",b\n0.0,-0.25\n1.0,0\n2.0,0.25\n3.0,0.5\n",
    ],
)
def test_a_vector_as_programs_print_it(text, mpi_tmp_path):
    for content in as_saved(text):
        assert whole(parcg.read_vector(saved(mpi_tmp_path / "b.txt", content))).tolist() == B


def test_a_table_in_a_windows_code_page(mpi_tmp_path):
    path = saved(mpi_tmp_path / "b.csv", "t;débit\n0,5;1\N{NO-BREAK SPACE}000,5\n1;2\n".encode("cp1252"))
    assert whole(parcg.read_vector(path, column=1)).tolist() == [1000.5, 2]
    assert whole(parcg.read_vector(path, column="t")).tolist() == [0.5, 1]
    with refused("no columns called 'débit'.*Save the file as UTF-8, or give a number"):
        parcg.read_vector(path, column="débit")


def test_a_table_that_starts_as_hypres_vectors_do(mpi_tmp_path):
    path = saved(mpi_tmp_path / "xy.txt", "0 1\n0 0.5\n1 0.5\n1 1\n")
    assert whole(parcg.read_vector(path, column=1)).tolist() == [1, 0.5, 0.5, 1]
    assert whole(parcg.read_vector(saved(mpi_tmp_path / "u.00000", "2\n0.5\n1\n"))).tolist() == [2, 0.5, 1]


def test_the_members_of_octaves_structs_cells_and_objects_take_no_variables_name(mpi_tmp_path):
    def section(name, kind, keys, *members):
        return f"# name: {name}\n# type: {kind}\n{keys}\n" + "".join(members) + "\n\n"

    def vector(name, first):
        return section(name, "matrix", f"# rows: 2\n# columns: 1\n {first}\n 0")

    def scalar_struct(name, *fields):
        return section(name, "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(fields)}", *fields)

    def cell(name, *elements):
        return section(name, "cell", f"# rows: 1\n# columns: {len(elements)}", *elements)

    element = "<cell-element>"
    sections = [
        scalar_struct("s", vector("f", 1), scalar_struct("t", vector("f", 2)), cell("c"), vector("g", 3)),
        cell("c", cell(element, vector(element, 4)), scalar_struct(element, vector("f", 5))),
        section("d", "global cell", "# ndims: 3\n 1 1 2", vector(element, 6), vector(element, 7)),
        section("a", "struct", "# ndims: 2\n 1 1\n# length: 1", cell("f", vector(element, 8))),
        section("h", "function handle", "@<anonymous>\n@(x) x + f\n# length: 1", vector("f", -1)),
        section("o", "class", "# classname: mesh\n# length: 1", cell("f", vector(element, -2))),
        section("text", "string", "# elements: 1\n# length: 11\na\n# name: f"),
        section("i", "lazy_index", "", vector("index_value", 9)),
        vector("f", 10),
    ]
    path = saved(mpi_tmp_path / "all.txt", "".join(sections))
    names = ["s.f", "s.t.f", "s.g", "c{1}{1}", "c{2}.f", "d{1}", "d{2}", "a.f{1}", "i", "f"]
    for first, name in enumerate(names, 1):
        assert whole(parcg.read_vector(path, variable=name)).tolist() == [first, 0]
    with refused("holds no 'g'") as caught:
        parcg.read_vector(path, variable="g")
    assert str(caught.value).endswith(f"are {', '.join(names)}")
    problem = scalar_struct("Problem", octave("Zeros", 0.5 * A), octave("A", A))
    assert_close(read(mpi_tmp_path, problem), A, 0)


def test_a_vector_in_lines_of_eight(mpi_tmp_path):
    text = "0 1 2 3 4 5 6 7\n8 9 10 11 12 13 14 15\n"
    assert whole(parcg.read_vector(saved(mpi_tmp_path / "b", text + "16\n"))).tolist() == list(range(17))
    path = saved(mpi_tmp_path / "b", text)
    assert whole(parcg.read_vector(path, parcg.Layout.even(16))).tolist() == list(range(16))
    with refused("8 columns"):
        parcg.read_vector(path)


@pytest.mark.parametrize(
    "text",
    [
        ",x,y\n" + points("{k}.0,{x},{y}"),
        ",0,1\n" + points("{k}0,{x},{y}"),
        '"a" "b"\n' + points('"{k}" {x} {y}'),
        "Y (m),X (m),node\n" + points("{y},{x},{k}"),
        "Nr x y\n" + points("{k} {x} {y}"),
        points("{x} {y}").replace(".", ","),
        "x;y\n" + points("{x:,};{y}").replace(",", "\N{NO-BREAK SPACE}").replace(".", ","),
    ],
)
def test_all_the_columns_of_a_table(text, mpi_tmp_path):
    assert_close(whole(parcg.read_vector(saved(mpi_tmp_path / "xy.csv", text), column="all")), XY, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (points("{k} {x} {y}"), "line 1: the first column is ambiguous"),
        ("0,1\n" + points("{x},{y}"), "line 1: this is ambiguous: a row of values, or the names"),
        (",x,y\n1,1.5,2\n0,2.5,3\n", "line 3: the index '0' does not rise"),
        ("x;y\n1 000,5;2\n2 000,5;3\n", "line 2: '1 000,5' is ambiguous"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: '1,5,2,5' is ambiguous"),
        ("1.5,,2\n3.5,4,\n", "line 2: a cell is empty"),
        ('b\n""\n1.5\n', "line 2: a cell is empty"),
        ("n/a,1.5\n" + points("{x},{y}"), "line 1: 'n/a' is not"),
        ("x,y\n1,about 1.5\n" + points("{x},{y}"), "line 2: 'about 1.5' is not"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, message, mpi_tmp_path):
    with refused(message):
        parcg.read_vector(saved(mpi_tmp_path / "xy.csv", text), column="all")


@pytest.mark.parametrize("dense", [False, True])
def test_a_mat_file_with_objects_and_a_sparse_load(dense, mpi_tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    nameless = array(9, element(5, struct.pack("<ii", 1, 8)), element(1, b""), element(2, bytes(8)))
    strings = [
        array(17, *(element(1, word) for word in (n, b"MCOS", b"string")), nameless) for n in (b"s", b"t")
    ]
    file = io.BytesIO()
    scipy.io.savemat(file, {"A": A.toarray() if dense else A, "b": sp.csc_array(np.array(B)[:, None])})
    path = saved(mpi_tmp_path / "system.mat", file.getvalue() + b"".join(strings) + nameless)
    assert_close(whole_matrix(parcg.read_matrix(path)), A, 0)
    assert whole(parcg.read_vector(path)).tolist() == B


@pytest.mark.parametrize("count", [6, 2**31 - 1])
def test_a_dense_petsc_mat_in_the_sparse_format(count, mpi_tmp_path):
    def file(columns):
        integers = np.r_[1211216, 3, 2, count, 2, 2, 2, columns].astype(">i4")
        return saved(mpi_tmp_path / "B.petsc", integers.tobytes() + XY.astype(">f8").tobytes())

    assert_close(whole(parcg.read_vector(file([0, 1] * 3), column="all", scalar="float64")), XY, 0)
    assert_close(whole_matrix(parcg.read_matrix(file([0, 1] * 3), scalar="float64")), XY, 0)
    with refused("not whole and in order"):
        parcg.read_vector(file([0, 1, 0, 1, 1, 0]), column="all", scalar="float64")


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_columns_of_a_symmetric_matrix_market_file(form, mpi_tmp_path):
    S = (A + A.T).toarray()
    path = saved(mpi_tmp_path / "B.mtx", lambda path: scipy.io.mmwrite(path, form(S), symmetry="symmetric"))
    column = None if form is np.array else "all"
    assert_close(whole(parcg.read_vector(path, parcg.Layout.even(4), column=column)), S, 0)
    assert_close(whole(parcg.read_vector(path, column=2)), S[:, 2], 0)


def test_an_npz_file_of_diagonals_that_claims_many_rows(mpi_tmp_path):
    def file(rows):
        arrays = {"format": b"dia", "shape": [rows, rows], "data": np.ones((3, 2)), "offsets": [-1, 0, 1]}
        return saved(mpi_tmp_path / "A.npz", lambda path: np.savez(path, **arrays))

    expected = sp.dia_array((np.ones((3, 2)), [-1, 0, 1]), shape=(9, 9)).toarray()
    assert_close(whole_matrix(parcg.read_matrix(file(9))), expected, 0)
    with refused("needs at least"):
        parcg.read_matrix(file(10**13))


@pytest.mark.parametrize("first_bad", [0, 19_999])
def test_a_fault_is_placed_without_reading_the_file_again(first_bad, mpi_tmp_path, monkeypatch):
    good, bad = "1 1 2.5" + 200 * " " + "\n", "1 1 2,5" + 200 * " " + "\n"
    text = "%%MatrixMarket matrix coordinate real general\n\n9 9 20000\n"
    path = saved(mpi_tmp_path / "A.mtx", text + first_bad * good + (20_000 - first_bad) * bad)
    counts = []
    original = Source.read

    def counted(self, offset, count):
        data = original(self, offset, count)
        counts.append(len(data))
        return data

    monkeypatch.setattr("parcg.io.numbers.CHUNK_BYTES", 2**16)
    monkeypatch.setattr(Source, "read", counted)
    with refused(f"line {first_bad + 4}: '2,5' is not"):
        parcg.read_matrix(path)
    # The header's block is a quarter of this file, and the last rank may read its own part twice.
    allowed = 1.3 + 1 / COMM.size if first_bad else 0.4
    assert COMM.allreduce(sum(counts)) < allowed * path.stat().st_size
