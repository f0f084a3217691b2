"""The doors through which the user's data comes in, one for each kind of command.

Behind them is one path: `reading` turns files into checked tables, `building.planning` makes a plan
for those, and `building.to_panel` assembles the panel as it says. The checks are in `checks`, and
all that they have to say goes into one `Findings`.

==========================  ==================================================================
`load`                      ``run``, ``submit`` and ``ForecastObjective``
`holds_same_data`           the same, when the experiment is stored already
`read_new_data`             ``predict``, which chooses its rows before it calls ``assemble``
`load_for_update`           ``update``
`load_actuals`              ``score``
==========================  ==================================================================
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from windtune.data import reading, splits
from windtune.data.building import learnable, planning
from windtune.data.building.column_roles import choose_columns
from windtune.data.building.source_tables import (
    JOINT_TARGET,
    Source,
    Tables,
    Weather,
    any_of,
    by_source,
    target_column,
)
from windtune.data.building.to_panel import Assembled, assemble
from windtune.data.checks import panels as checks
from windtune.data.checks.leaks import checked_leaks
from windtune.data.checks.same_data import has_same_values
from windtune.data.checks.tables import note_blanked
from windtune.data.checks.units import possible_actuals
from windtune.data.cleaning import weather_file
from windtune.data.config import DataConfig
from windtune.data.dataset import Dataset
from windtune.data.findings import Findings
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.reading import read_new_data
from windtune.errors import InputError
from windtune.io import Table
from windtune.io.options import WeatherConfig

__all__ = [
    "UpdateData",
    "holds_same_data",
    "load",
    "load_actuals",
    "load_for_update",
    "read_new_data",
]


def load(
    config: DataConfig,
    source: Source | None = None,
    weather: Weather | None = None,
) -> Dataset:
    """Read, check, clean and split an experiment's data.

    A fleet's series that cannot be learned from is left out, with a warning.

    Args:
        config: The ``[data]`` table.
        source, weather: Stand in for the paths in ``config``, and may be DataFrames.

    Raises:
        InputError: The files cannot be read, do not fit ``config``, or would give wrong scores.
    """
    findings = Findings()
    config = _with_source_for(weather, config)
    read = reading.read_first(config, *_files(config, source, weather), findings)

    until = _boundaries(config, read)[0]
    series = learnable.for_training(config, read, until, findings)
    tables = read.only(series)
    starts = _boundaries(config, tables)
    newcomers = [name for name in (*read.data, *read.unusable) if name not in series]
    roles = choose_columns(config, tables, starts[0], findings)
    leaks = checked_leaks(config, tables, roles, starts)
    plan = planning.first_plan(
        config, tables, roles, leaks=leaks, newcomers=newcomers, starts=starts, findings=findings
    )

    assembled = assemble(plan, tables)
    panel = assembled.panel
    first, second = np.searchsorted(panel.time, starts).tolist()
    steps = checks.check_training(assembled, tables, (first, second), findings)

    split = splits.split_cases(panel, panel.learnable(), (first, second))
    return Dataset(
        panel=panel,
        starts=(first, second),
        split=split,
        earlier_folds=splits.earlier_folds(panel, split.train),
        trials_use_all_folds=config.folds != "auto",
        steps=[*tables.steps, *steps],
        warnings=findings.messages,
        digest=_digest(panel),
    )


def holds_same_data(
    stored: Dataset,
    config: DataConfig,
    source: Source | None = None,
    weather: Weather | None = None,
) -> bool:
    """Whether an experiment's files hold the data that is ``stored``, so that it can go on.

    The files are read as the stored plan says, whatever `load` would make of them now. Of
    ``config``, only the paths count.

    Raises:
        InputError: No files are given.
    """
    plan = stored.panel.plan
    source, sources = _files(_with_source_for(weather, config), source, weather)
    try:
        tables = reading.read_again(plan, source, sources, exactly=stored.replays_exactly)
        if not set(plan.series) <= set(tables.data) <= {*plan.series, *plan.newcomers}:
            return False
        return has_same_values(stored, assemble(plan, tables))
    except InputError:
        return False


@dataclass(frozen=True)
class UpdateData:
    """New files, prepared for both the old forecaster and the new one.

    Both panels end in ``horizon`` empty rows.

    Attributes:
        as_before: With the old forecaster's series and limits, to check and to score it.
        panel: With the series that have enough data now, to learn from.
    """

    as_before: Assembled
    panel: Panel


def load_for_update(
    plan: PanelPlan,
    source: Source,
    weather: Weather | None,
    overrides: Mapping[str, Any],
    findings: Findings,
) -> UpdateData:
    """Read the whole history as a forecaster's ``plan`` says, to fit its models anew.

    Args:
        overrides: Reading options that differ from training's, for the data file.

    Raises:
        InputError: The files do not fit the plan or hold the future, or no series has enough.
    """
    tables = read_new_data(plan, source, weather, overrides, findings, needs_target=True)
    beyond = plan.config.horizon
    old_plan = planning.plan_for_serving(plan, tables.only(plan.series), findings)
    as_before = assemble(old_plan, tables, beyond=beyond)

    series = learnable.for_update(plan, tables, findings)
    leaks = checked_leaks(plan.config, tables.only(series), plan, ())
    new_plan = planning.plan_for_update(plan, tables, series, leaks, findings)
    assembled = assemble(new_plan, tables, beyond=beyond)
    checks.check_update(assembled, tables, findings)
    return UpdateData(as_before, assembled.panel)


def load_actuals(config: DataConfig, source: Source, findings: Findings) -> dict[str, Table]:
    """Each series' measured target, without the values that training would leave out.

    Returns:
        Tables at the file's own step, whose one column is called ``target``.

    Raises:
        InputError: The files cannot be read, or lack the target.
    """
    tables = reading.read_measurements(config, source, findings)
    blanked = [repeats for repeats in tables.blanked if repeats.is_target]
    note_blanked(blanked, any_of(tables.data).zone, findings)
    actuals = {}
    for series, table in tables.data.items():
        name = target_column(config, table)
        values = possible_actuals(config, series, name, table, findings)
        units = {JOINT_TARGET: table.units[name]}
        actuals[series] = dataclasses.replace(table, numbers={JOINT_TARGET: values}, units=units)
    return actuals


def _with_source_for(weather: Weather | None, config: DataConfig) -> DataConfig:
    """Weather that is handed over needs no table of its own."""
    if weather is None or config.weather is not None:
        return config
    return config.model_copy(update={"weather": WeatherConfig()})


def _files(
    config: DataConfig, source: Source | None, weather: Weather | None
) -> tuple[Source, dict[str, Source]]:
    """The data's files and each weather source's: those that are given, or else the config's."""
    if source is None:
        source = config.path
    if source is None:
        raise InputError("There is no data: set path in [data], or pass --data.")
    given = by_source(config, weather)
    sources = {}
    for name, options in config.sources.items():
        files = given.get(name, options.path)
        if files is None:
            raise InputError(
                f"There is no {weather_file(name)} file: set path in [data.weather], or pass "
                "--weather."
            )
        sources[name] = files
    return source, sources


def _boundaries(config: DataConfig, tables: Tables) -> tuple[int, int]:
    """When validation and test begin. Stuck and copied rows count for no period's share."""
    if len(config.split) == 3:
        return splits.boundaries_by_share(config, tables.sound_time)
    return splits.boundaries_by_date(config, tables.time, any_of(tables.data).zone)


def _digest(panel: Panel) -> str:
    digest = hashlib.sha256(repr(panel.names).encode() + panel.time.tobytes())
    arrays = [*panel.values.transpose(2, 0, 1), panel.availability, panel.size]
    if panel.runs:
        arrays += [panel.runs.values, panel.runs.known_from]
    for values in arrays:
        if values is not None:
            one_nan = np.where(np.isnan(values), np.inf, values)  # NaN has many bit patterns
            digest.update(np.ascontiguousarray(one_nan, "f4").data)
    return digest.hexdigest()
