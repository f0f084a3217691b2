"""A result that shows its report when it is the value of a notebook's cell."""

import html
from pathlib import Path
from typing import Any

_HEIGHT = 900  # pixels: the answer and the first figure, and the rest by scrolling


class Result(dict[str, Any]):
    """The plain dictionary that ``run`` and ``write_report`` return, which Jupyter can draw."""

    def _repr_html_(self) -> str | None:
        """The report in a frame of its own, whose styles and scripts stay inside it."""
        try:
            page = Path(self["out"], "report.html").read_text(encoding="utf-8")
        except OSError:
            return None  # Jupyter then shows the dictionary
        summary = f"{self['name']} is {self['state']}: {self['done']}/{self['budget']} trials."
        sentences = "".join(f"<p>{html.escape(text)}</p>" for text in [summary, *self["answer"]])
        return (
            f'{sentences}<iframe sandbox="allow-scripts" title="The report" width="100%" '
            f'height="{_HEIGHT}" style="border: 0" srcdoc="{html.escape(page)}"></iframe>'
        )
