"""The register of figures, and how tables and ranges are written."""

from collections.abc import Callable, Iterable

FIGURES: dict[str, Callable[[], str]] = {}


def figure(function: Callable[[], str]) -> Callable[[], str]:
    FIGURES[function.__name__] = function
    return function


def table(heading: str, labels: int, lines: Iterable[Iterable[object]]) -> str:
    """The first `labels` columns are aligned on the left, and the others on the right."""
    rule = "---|" * labels + "--:|" * (heading.count("|") + 1 - labels)
    body = (f"| {' | '.join(map(str, line))} |" for line in lines)
    return "\n".join(["", f"| {heading} |", f"|{rule}", *body, ""])


def span(values: Iterable[float], spec: str) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, spec) for value in (ordered[0], ordered[-1])))
