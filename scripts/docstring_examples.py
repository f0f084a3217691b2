"""A Griffe extension that shows the doctest at the end of a docstring as its example."""

import re

import griffe

# Only at the margin: a doctest that is indented already stands in a section of its own.
_FIRST_PROMPT = re.compile(r"^>>> ", re.MULTILINE)


class TitledExamples(griffe.Extension):
    """Without a title and a fence, Markdown would take ``>>>`` for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring and (prompt := _FIRST_PROMPT.search(text := obj.docstring.value)):
            before, example = text[: prompt.start()], text[prompt.start() :]
            obj.docstring.value = f"{before}**Example:**\n\n```pycon\n{example}\n```"
