"""The site, which `make docs` builds with Sphinx."""

import inspect
from importlib.util import find_spec
from typing import Any

import parcg

project = "parcg"
release = parcg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "BaseException,Enum"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_mock_imports = [] if find_spec("petsc4py") else ["petsc4py"]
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
    lines[:] = [line.replace("|", r"\|") for line in lines]  # they are absolute values, not substitutions


def without_constructor(app: Any, kind: str, name: str, *rest: Any) -> tuple[str, None] | None:
    """These are made by the package alone."""
    return ("", None) if name in ("parcg.Matrix", "parcg.Reason", "parcg.Result") else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-docstring", tidy)
    app.connect("autodoc-process-signature", without_constructor)
