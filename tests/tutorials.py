"""Follow a tutorial as a reader would. As a program, this writes their output and pictures into the pages.

A block whose lead-in ends with a file's name and a colon is saved under that name. A `bash` block is run, and
a `text` block right after it is what it prints.
"""

import re
import shutil
import tempfile
from pathlib import Path

from launching import ROOT, finish, start

PAGES = sorted(ROOT.glob("docs/tutorials/*.md"))
FLOW = ROOT / "docs/tutorials/flow.md"  # it needs DOLFINx
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)


def follow(page, folder):
    """The page with the output that its commands have now."""

    def step(block):
        name, language, code, shown = block.groups()
        if name:
            (folder / name).write_text(code)
        elif language == "bash":
            done = finish(start(["bash", "-e", "-c", code], cwd=folder))
            assert done.returncode == 0, done.stdout + done.stderr
            if shown is not None:
                return block[0][: block.start(4) - block.start()] + done.stdout + "```"
        return block[0]

    return BLOCK.sub(step, page.read_text())


def pictures(page):
    """Each picture's name in the manual, and where the tutorial's commands leave it."""
    return re.findall(r'!\[[^\]]*\]\((\S+) "([^"]+)"\)', page.read_text())


def wording(text):
    """The words, without the numbers, which differ from run to run."""
    return re.findall(r"[^\W\d]+", re.sub(r"\de[-+]\d", "0", text))


def check(page, folder):
    printed = iter(wording(follow(page, folder)))  # it may say more, as of ranks that share a core
    assert all(word in printed for word in wording(page.read_text())), "run make tutorials"
    assert pictures(page) and all((folder / made).stat().st_size for _, made in pictures(page))


if __name__ == "__main__":
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(follow(page, Path(folder)))
            for name, made in pictures(page):
                shutil.copy(Path(folder) / made, page.parent / name)
