"""Adapt messages to the command: spell keywords as flags, and wrap lines on a terminal."""

import re
import shutil
import textwrap

from parcg.advice import as_options

_KEYWORDS = (
    "method preconditioner partition nullspace rtol atol error_rtol backward_rtol maxiter "
    "scalar block_size variable column"
)
_FLAGS = {name: "--" + name.replace("_", "-") for name in _KEYWORDS.split()}
_UNBREAKABLE = re.compile(r"`[^`]*`|(?<!\S)--?[a-z][\w-]* [^\s-]\S*")  # a command, or a flag with its value
_NO_BREAK_SPACE = "\0"


def for_the_command(text: str, wrap: bool) -> str:
    lines = as_options(text, _FLAGS).split("\n")
    return "\n".join(map(_wrapped, lines) if wrap else lines)


def _wrapped(line: str) -> str:
    """Wrap a line. If it starts with a label, the following lines are indented past the label."""
    label = re.match(r"  \S+ +", line)
    width = shutil.get_terminal_size().columns
    protected = _UNBREAKABLE.sub(lambda found: found[0].replace(" ", _NO_BREAK_SPACE), line)
    indent = " " * (label.end() if label else 2)
    wrapped = textwrap.fill(
        protected, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
    return wrapped.replace(_NO_BREAK_SPACE, " ")
