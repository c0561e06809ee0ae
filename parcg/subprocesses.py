"""Start Python processes that run this copy of parcg, and import nothing from the current folder.

`python -c` and `python -m` search that folder first, so a user's `random.py` would be run in place of the
standard library's. Python 3.10 has no `-P`, and `-I` would also ignore PYTHONHOME and the user's packages.
"""

import os
import sys
from collections.abc import Iterable


def python_command(code: str) -> list[str]:
    """The command that runs one line of `code`, with this process's search path less the current folder."""
    # parcg is loaded by its location, since that may be the current folder, as in a clone.
    location = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    statements = [
        "import sys",  # built in, so no folder is searched
        f"sys.path[:] = {without_current_folder(sys.path)!a}",
        "import importlib.machinery, importlib.util",
        f"spec = importlib.machinery.PathFinder.find_spec('parcg', [{location!a}])",
        "sys.modules['parcg'] = importlib.util.module_from_spec(spec)",
        "spec.loader.exec_module(sys.modules['parcg'])",
        code,
    ]
    return [sys.executable, "-c", "; ".join(statements)]


def environment() -> dict[str, str]:
    """The environment for `python_command`. Python imports from PYTHONPATH before it runs any command.

    It is made from `os.environ`, which lacks the variables that MPI_Init added: they would confuse mpiexec.
    """
    variables = dict(os.environ)
    if variables.get("PYTHONPATH"):
        folders = without_current_folder(variables["PYTHONPATH"].split(os.pathsep))
        variables["PYTHONPATH"] = os.pathsep.join(folders)
    return variables


def without_current_folder(search_path: Iterable[str]) -> list[str]:
    """The other entries, made absolute. The current folder stays only if packages are installed in it."""
    kept = []
    for entry in search_path:
        try:
            folder = os.path.abspath(entry)
            if not os.path.exists(folder) or not os.path.samefile(folder, ".") or _is_installation(folder):
                kept.append(folder)
        except (OSError, TypeError):  # the current folder is gone, or the entry is no path
            continue
    return kept


def _is_installation(folder: str) -> bool:
    is_standard_library = os.path.samefile(folder, os.path.dirname(os.__file__))
    return is_standard_library or any(name.endswith(".dist-info") for name in os.listdir(folder))
