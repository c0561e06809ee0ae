"""Messages in the command's own terms, and on a terminal, broken between words."""

import re
import shutil
import textwrap

from parcg.advice import as_options

_KEYWORDS = (
    "method preconditioner partition nullspace rtol atol error_rtol backward_rtol maxiter "
    "scalar block_size variable column"
)
_FLAGS = {name: "--" + name.replace("_", "-") for name in _KEYWORDS.split()}
_REMEDY = re.compile(r"`[^`]*`|(?<!\S)--?[a-z][\w-]* [^\s-]\S*")  # a command, or a flag with its value
_GLUE = "\0"


def for_the_command(text: str, wrap: bool) -> str:
    lines = as_options(text, _FLAGS).split("\n")
    return "\n".join(map(_wrapped, lines) if wrap else lines)


def _wrapped(line: str) -> str:
    """A line that starts with a label goes on below the end of that."""
    label, width = re.match(r"  \S+ +", line), shutil.get_terminal_size().columns
    glued = _REMEDY.sub(lambda found: found[0].replace(" ", _GLUE), line)
    indent = " " * (label.end() if label else 2)
    wrapped = textwrap.fill(
        glued, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
    return wrapped.replace(_GLUE, " ")
