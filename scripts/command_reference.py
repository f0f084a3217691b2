"""A MkDocs hook that writes the reference of the commands from their own help texts."""

import html
from collections.abc import Iterator
from typing import Any

import typer

from windtune.cli.commands import app

_PLACEHOLDER = "<!-- The site lists each command's help here. -->"


def on_page_markdown(markdown: str, **_: object) -> str:
    """Replace the placeholder on the page that has it. MkDocs calls this for every page."""
    if _PLACEHOLDER not in markdown:
        return markdown
    commands = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    lines = (line for name, command in commands.items() for line in _section(name, command))
    return markdown.replace(_PLACEHOLDER, "\n".join(lines))


def _section(name: str, command: Any) -> Iterator[str]:
    """The command's usage and description, and a table for each panel of its ``--help``."""
    usage = " ".join(command.collect_usage_pieces(typer.Context(command)))
    usage = usage.replace("{", "").replace("}", "")
    yield f"## windtune {name}\n\n```text\nwindtune {name} {usage}\n```\n\n{command.help}\n"
    panels: dict[str, list[str]] = {}
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            panel, shown = "Argument", parameter.metavar or parameter.name.upper()
        else:
            panel = f"{parameter.rich_help_panel or 'General'} option"
            value = "" if parameter.is_flag else parameter.metavar or "VALUE"
            shown = f"{parameter.opts[0]} {value}".strip()
        meaning = html.escape(parameter.help or "", quote=False)
        panels.setdefault(panel, []).append(f"| `{shown}` | {meaning} |")
    for panel, rows in panels.items():
        yield from (f"| {panel} | Meaning |", "|---|---|", *rows, "")
