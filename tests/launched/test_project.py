"""The shape of the package, the examples in the docs, and the test harness itself."""

import ast
import graphlib
import re
import shutil

import pytest
from launching import ROOT, finish, python, start

LAYERS = [
    {"cli", "__main__"},
    {"study", "petsc"},
    {"io", "gallery"},
    {"solver", "optimize"},
    {"auto"},
    {"preconditioners"},
    {"methods"},
    {"matrix"},
    {"parallel"},
    {"kernels"},
    {"advice", "arrays", "copies", "errors", "reason", "signals", "subprocesses", "__version__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
# Matrix.from_petsc and Matrix.to_petsc load their conversions when they are called, and Direct loads MUMPS.
UPWARD = {("matrix/matrix.py", "parcg.petsc.convert"), ("preconditioners/direct.py", "parcg.petsc.mumps")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"parcg.{a.name}" if node.module == "parcg" else node.module for a in node.names)


def test_imports_go_down_the_layers():
    homes = {"mpi4py": "parallel", "petsc4py": "petsc", "numba": "kernels", "rich": "cli"}
    for path in set((ROOT / "parcg").rglob("*.py")) - {ROOT / "parcg/__init__.py"}:
        name = path.relative_to(ROOT / "parcg")
        part = name.parts[0].removesuffix(".py")
        for module in imports(path):
            package, _, rest = module.partition(".")
            assert homes.get(package, part) == part, f"{name} imports {module}"
            if package == "parcg" and (str(name), module) not in UPWARD:
                assert LEVEL[rest.split(".")[0]] >= LEVEL[part], f"{name} imports {module}"


def test_no_imports_go_in_a_circle():
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "parcg").rglob("*.py")}
    upward = {module for _, module in UPWARD}
    graph = {name: set(imports(path)) - upward for name, path in files.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    pages = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_the_python_in_the_docs_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    done = python("page.py", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pages_with("bash")
def test_the_commands_in_the_docs_run(page, tmp_path):
    """Blocks marked `sh` install things or need a cluster; those marked `bash` run anywhere."""
    done = finish(start(["bash", "-e", "-c", "\n".join(blocks(page, "bash"))], cwd=tmp_path))
    assert done.returncode == 0, done.stderr


def test_a_failure_on_one_rank_shows_its_traceback_and_ends_the_run(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(
        "from mpi4py import MPI\n"
        "def test_it():\n"
        "    assert MPI.COMM_WORLD.rank != 1, 'planted'\n"
        "    MPI.COMM_WORLD.Barrier()\n"
    )
    done = python("-m", "pytest", "--with-mpi", ranks=2, cwd=tmp_path)
    assert done.returncode != 0 and "FAILED on rank 1 of 2" in done.stderr and "planted" in done.stderr


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_the_examples_run_and_check_their_answers(example, ranks, tmp_path):
    assert "assert " in example.read_text()
    done = python(example, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)# ]*)#?([^) ]*)[^)]*\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"
