"""The programs that each release's manual showed still run, and what they assert still holds."""

import re
from pathlib import Path

import pytest

PAGES = sorted(Path(__file__).with_name("manuals").glob("*/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_a_page_of_a_released_manual(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert blocks
    namespace = {}
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)
    assert "run" not in namespace or namespace["run"].margin >= 0
