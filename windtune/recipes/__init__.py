"""Experiment files to start from: for each paper and competition, and for the user's data."""

import json
import os
import re
from pathlib import Path
from typing import Any

from windtune.errors import InputError, unknown_name
from windtune.runtime.files import StrPath
from windtune.upgrade import FORMAT_VERSION

_FOLDER = Path(__file__).parent


def _toml(value: Any) -> str:
    """A string, a number or a list of them; JSON's spelling of these is also TOML's."""
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def recipe_titles() -> dict[str, str]:
    """Each recipe's first line, by its name."""
    titles = {}
    for file in sorted(_FOLDER.glob("*.toml")):
        first_line = file.read_text(encoding="utf-8").splitlines()[0]
        titles[file.stem] = first_line.removeprefix("# ")
    return titles


def recipe(name: str, *, data: StrPath | None = None, weather: StrPath | None = None) -> str:
    """Get the ready-made experiment file of a paper or a competition.

    Args:
        name: The recipe's name. The command ``windtune recipe`` lists them.
        data: The path of your copy of the recipe's data, to be written into the file.
        weather: The path of your copy of its weather file.

    Returns:
        The text of the experiment file. Its first comments say where to get the data.

    Raises:
        InputError: There is no such recipe, or ``weather`` is given and the recipe has none.

    >>> recipe("muneeb2022", data="z1.csv").splitlines()[0]
    "# Muneeb (2022): simulated annealing chooses an LSTM's lookback"
    """
    if name not in recipe_titles():
        raise unknown_name("recipe", name, recipe_titles())
    text = (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
    if weather is not None and "[data.weather]" not in text:
        raise InputError(f"The recipe {name} has no weather file.")
    if name == "shao2021" and data is None:
        from windtune.data import bundled_turbine

        data = bundled_turbine()
    paths = iter([data, weather])

    def point(line: re.Match[str]) -> str:
        path = next(paths)
        return line[0] if path is None else f"path = {_toml(Path(path).absolute())}"

    return re.sub(r'(?m)^path = ".*\.\w+"$', point, text)


def init(source: Any, *, target: str | None = None, folder: StrPath = ".", **options: Any) -> str:
    """Draft a commented experiment file for a data file. Nothing is written to disk.

    Args:
        source: The path of the data file, or a list of paths.
        target: The column to forecast. By default it is guessed, and a comment says so.
        folder: The folder in which you will save the file. Its paths are relative to that folder.
        **options: The keys that override the detection, such as ``timezone="Europe/Berlin"``.
            They are written into the file.

    Returns:
        The text of the experiment file.

    Raises:
        InputError: The data cannot be read, or has no such target.

    >>> import tomllib
    >>> tomllib.loads(init("scada.csv", target="power"))["data"]["path"]
    'scada.csv'
    """
    import jinja2

    from windtune.data import inspect
    from windtune.io.columns import find
    from windtune.io.durations import duration
    from windtune.objectives.task import ForecastTask

    found = inspect(source, **options)
    columns = {name: column for name, column in found["columns"].items() if column["count"]}
    powers = [name for name in columns if columns[name]["kind"] == "power"]
    wind_powers = [name for name in powers if "wind" in name.lower()]
    speeds = [name for name in columns if columns[name]["kind"] == "speed"]
    likeliest = next(iter([*wind_powers, *powers, *speeds, *columns]), "")
    chosen = find(target, columns) if target else likeliest
    sources = source if isinstance(source, list) else [source]
    paths = [os.path.relpath(path, folder) for path in sources]
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    environment.filters["toml"] = _toml
    return environment.from_string((_FOLDER / "init.jinja").read_text(encoding="utf-8")).render(
        name=Path(paths[0]).name.partition(".")[0] or "experiment",
        path=paths if len(paths) > 1 else paths[0],
        found=found,
        step=duration(found["step_seconds"]),
        target=chosen,
        guessed=target is None,
        inputs=[name for name in columns if name != chosen],
        options=options,
        version=FORMAT_VERSION,
        space=ForecastTask().search_space().entries,
    )
