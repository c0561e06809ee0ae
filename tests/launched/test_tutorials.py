"""The tutorials, as they are typed. Their programs check their own answers."""

import pytest
import tutorials


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(set(tutorials.PAGES) - {tutorials.FLOW}), ids=lambda page: page.name)
def test_a_tutorial(page, tmp_path):
    tutorials.check(page, tmp_path)


def test_output_that_has_changed_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "Save `a.sh`:\n\n```sh\necho 12 steps >p; cat p\n```\n\n"
        "```bash\nsh a.sh\n```\n\n```text\n9 steps\n```\n\n"
        '![a picture](p.png "p")\n'
    )
    tutorials.check(page, tmp_path)
    page.write_text(page.read_text().replace("9 steps", "9 iterations"))
    with pytest.raises(AssertionError, match="make tutorials"):
        tutorials.check(page, tmp_path)
