"""The runs of a study."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from typing import Any

from parcg.errors import InputError


def split_source(source: str) -> tuple[str, tuple[int, ...], str]:
    """The name, the sides and the options of a model problem. The sides are empty if it is not one."""
    name, _, rest = source.partition(":")
    size, _, options = rest.partition(",")
    if not re.fullmatch(r"[a-z]+[23]d", name) or not re.fullmatch(r"(n=)?\d{1,18}(x\d{1,18})*", size):
        return name, (), options
    sides = tuple(map(int, size.removeprefix("n=").split("x")))
    return name, sides * int(name[-2]) if len(sides) == 1 else sides, options


def grown(source: str, ranks: int) -> str:
    """A model problem of the same shape with about `ranks` times the rows."""
    name, sides, options = split_source(source)
    if not sides:
        raise InputError(
            f"a weak study needs a model problem sized for one rank, such as poisson3d:50, not {source}"
        )
    size = "x".join(str(round(side * ranks ** (1 / len(sides)))) for side in sides)
    return f"{name}:{size}{f',{options}' if options else ''}"


@dataclass(frozen=True)
class Run:
    """One launch. `problem` holds what all runs of a study share."""

    problem: dict[str, Any]
    solver: str
    method: str
    preconditioner: str
    ranks: int
    repeat: int

    @property
    def name(self) -> str:
        """A name that is safe as a file name, whatever text the user gave."""
        words = f"{self.solver} {self.method} {self.preconditioner}".lower()
        readable = re.sub(r"[^a-z0-9]+", "-", words)[:60]
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:8]
        return f"{readable}-n{self.ranks}-r{self.repeat}-{digest}"

    @property
    def source(self) -> str:
        source = self.problem["source"]
        return grown(source, self.ranks) if self.problem["kind"] == "weak" else source
