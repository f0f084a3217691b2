"""The manual's pages and examples, so that tests run them as they are printed."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks_of(page):
    """The language and the text of each block of code on a page."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())


def example(holding):
    """The one block of code in the manual that has these words."""
    (block,) = (text for page in PAGES for _, text in blocks_of(page) if holding in text)
    return block
