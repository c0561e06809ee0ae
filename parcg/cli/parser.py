"""An argument parser that suggests the nearest flag, and wraps its help only between words."""

import difflib
import textwrap
from argparse import ArgumentParser, HelpFormatter, Namespace
from typing import Any

# Other solvers' names for our flags, where the spelling is too different for a fuzzy match.
_SYNONYMS = {
    "--rtol": "tol tolerance eps ksp-rtol",
    "--atol": "ksp-atol",
    "--preconditioner": "pc prec precond pc-type",
    "--method": "ksp solver ksp-type",
    "--maxiter": "max-it iterations ksp-max-it",
    "--rhs": "b",
    "--output": "out",
}


class _Formatter(HelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False, break_long_words=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return "\n".join(indent + line for line in self._split_lines(text, width - len(indent)))


class Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords, formatter_class=_Formatter)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Suggest a flag here, in the subcommand's parser: the main parser does not know its flags."""
        parsed: tuple[Namespace, list[str]] = super().parse_known_args(args, namespace)
        for word in parsed[1]:
            nearest = self._nearest(word) if word.startswith("-") else None
            if nearest:
                self.error(f"unrecognized arguments: {word}. Did you mean {nearest}?")
        return parsed

    def _nearest(self, word: str) -> str | None:
        name = word.partition("=")[0].lstrip("-").replace("_", "-").lower()
        flags = self._option_string_actions
        found = [flag for flag, names in _SYNONYMS.items() if name in names.split() and flag in flags]
        found += [flag for flag in flags if len(name) > 2 and flag.startswith(f"--{name}")]
        return next(iter(found + difflib.get_close_matches(f"--{name}", flags, 1, 0.75)), None)
