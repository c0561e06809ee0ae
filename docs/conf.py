"""The site, which `make docs` builds with Sphinx."""

import inspect
import sys
from importlib.util import find_spec
from typing import Any
from unittest.mock import MagicMock

import numpy as np

import parcg

if not find_spec("petsc4py"):  # the KSP and the PC need it only to be imported
    sys.modules["petsc4py"] = petsc4py = MagicMock()
    petsc4py.PETSc.IntType = np.int32

project = "parcg"
release = parcg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "BaseException,Enum"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "literal"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"parcg {release}"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def is_internal(app: Any, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    if kind != "module" and not hasattr(member, "__get__"):
        return True  # a class's docstring lists its public attributes
    return True if (inspect.getdoc(member) or "").startswith("Internal.") else None


def tidy(app: Any, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    if name.endswith(".set_up") and "PreconditionerOptions" not in name:
        lines[:] = ["As `PreconditionerOptions.set_up`. A solver calls it.", ""]
    lines[:] = [line for line in lines if ": Internal." not in line]  # in a list of attributes
    lines[:] = [line.replace("|", r"\|") for line in lines]  # they are absolute values, not substitutions


def without_constructor(app: Any, kind: str, name: str, *rest: Any) -> tuple[str, None] | None:
    """These are made by the package alone."""
    return ("", None) if name in ("parcg.Matrix", "parcg.Reason", "parcg.Result") else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-docstring", tidy)
    app.connect("autodoc-process-signature", without_constructor)
