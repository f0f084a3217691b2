"""The examples in the service's manual, so that they are run as they are printed."""

import re
from pathlib import Path

_TEXT = (Path(__file__).parents[2] / "docs/how-to/machines.md").read_text()


def example(holding):
    """The one block of code that has these words."""
    (block,) = (b for b in re.findall(r"(?ms)^```\w*\n(.*?)^```", _TEXT) if holding in b)
    return block
