"""Translate the Python keywords in a message into command-line flags or PETSc options."""

import re


def as_options(advice: str, options: dict[str, str]) -> str:
    """Replace each keyword by its entry in `options`: method="minres" becomes --method minres."""
    names = "|".join(options)
    advice = re.sub(rf"\b(raise|loosen|meets) ({names})\b(?!=)", lambda m: f"{m[1]} {options[m[2]]}", advice)
    pattern = rf"""(?<![^\s`(])(?<!\w\()({names})=(?:["']([\w:-]+)["']|(\d[\w+-]*)|(?![^\s`),.]))"""
    return re.sub(pattern, lambda m: " ".join(filter(None, [options[m[1]], m[2] or m[3]])), advice)
