"""Public matrices, which are not part of the project. PARCG_MATRICES names their folder."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ["PARCG_MATRICES"]) if os.environ.get("PARCG_MATRICES") else None
needs_matrices = pytest.mark.skipif(FOLDER is None, reason="PARCG_MATRICES is not set")


def each_file(*patterns):
    """Parametrise a test over `path`."""
    if FOLDER is None:
        return pytest.mark.parametrize("path", [pytest.param(None, marks=needs_matrices)])
    paths = [path for pattern in patterns for path in sorted(FOLDER.glob(pattern))]
    assert paths, f"nothing in {FOLDER} matches {patterns}"
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)
