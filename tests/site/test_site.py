"""The site that `make docs` has built."""

import re

from launching import ROOT, python

SITE = ROOT / "build/site"
PUBLIC = """
from test_interface import INTERNAL, NAMES
print(*(name for name in NAMES if name.split(".")[-1] not in INTERNAL))
"""


def test_the_reference_has_every_public_name_and_no_internal_one():
    done = python("-c", PUBLIC, env={"PYTHONPATH": f"{ROOT / 'tests/ranks'}"})
    public = {*done.stdout.split(), "parcg.petsc.KSP", "parcg.petsc.PC"}
    assert "parcg.Solver.asinverse" in public, done.stderr
    text = "".join(page.read_text() for page in SITE.glob("reference/*.html"))
    found = set(re.findall(r'id="(?:module-)?(parcg[\w.]*)"', text))
    found |= {re.sub(r"^[a-z.]*", "", name) for name in found}  # Minimum and State, which need no import
    assert not public - found
    assert "Internal." not in text


def test_no_picture_or_page_is_missing():
    for page in SITE.glob("**/*.html"):
        for target in re.findall(r'(?:href|src)="(?!https?:|data:)([^"#?]+)', page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
