"""Writes a few lines to a file and reads them."""

from pathlib import Path

import pandas as pd

from windtune.io import read
from windtune.io.options import Reading


def table(*lines, plan=None, **options):
    """Each line is a text, or a sequence of cells."""
    texts = (line if isinstance(line, str) else ",".join(map(str, line)) for line in lines)
    Path("data").write_text("\n".join(texts), encoding="utf-8")
    return read("data", Reading.parse(options), plan=plan)


def stamps(found):
    return pd.to_datetime(found.time, unit="s").tolist()


def every(step, start, count):
    return pd.date_range(start, periods=count, freq=step).tolist()


def lists(found):
    """The columns, with None for a missing value."""
    return {
        n: [v if v == v else None for v in cells.tolist()] for n, cells in found.numbers.items()
    }


def said(found):
    return "\n".join(found.warnings)
