"""A dataset as bytes, which is how the database holds it."""

from collections.abc import Mapping

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.splits import Fold, Split
from windtune.data.weather import Runs
from windtune.runtime import archive

_PLAIN_FIELDS = (
    "trials_use_all_folds",
    "latest_fold_first",
    "warnings",
    "digest",
    "replays_exactly",
)


def to_bytes(dataset: Dataset) -> bytes:
    """The dataset as the content of one file, without any pickle."""
    panel = dataset.panel
    record = {name: getattr(dataset, name) for name in _PLAIN_FIELDS}
    record["starts"] = dataset.starts
    record["steps"] = dataset.steps
    record["plan"] = panel.plan.model_dump(mode="json")

    arrays = {"time": panel.time, "target": panel.target, "values": panel.values.swapaxes(1, 2)}
    if panel.runs:
        arrays["runs"] = panel.runs.values
        arrays["known_from"] = panel.runs.known_from
    if panel.availability is not None:
        arrays["availability"] = panel.availability
    if panel.size is not None:
        arrays["size"] = panel.size

    split = dataset.split
    groups = [split.train, split.validation, split.test, split.known]
    for fold in dataset.earlier_folds:
        groups += [fold.train, fold.validation]
    arrays["cases"] = np.stack([_as_flags(panel, cases) for cases in groups])
    return archive.pack(record, arrays)


def from_bytes(content: bytes) -> Dataset:
    """The inverse of `to_bytes`."""
    record, arrays = archive.unpack(content)
    panel = panel_of(PanelPlan.model_validate(record["plan"]), arrays)
    train, validation, test, known, *others = (_as_cases(panel, flags) for flags in arrays["cases"])
    return Dataset(
        panel=panel,
        starts=tuple(record["starts"]),
        split=Split(train=train, validation=validation, test=test, known=known),
        earlier_folds=[Fold(*pair) for pair in zip(others[::2], others[1::2], strict=True)],
        steps=[tuple(step) for step in record["steps"]],
        **{name: record[name] for name in _PLAIN_FIELDS},
    )


def panel_of(plan: PanelPlan, arrays: Mapping[str, Array]) -> Panel:
    """The panel that a file's ``arrays`` hold."""
    runs = None
    if "runs" in arrays:
        runs = Runs(values=arrays["runs"], known_from=arrays["known_from"])
    return Panel(
        plan=plan,
        time=arrays["time"],
        target=arrays["target"],
        values=arrays["values"].swapaxes(1, 2),
        runs=runs,
        availability=arrays.get("availability"),
        size=arrays.get("size"),
    )


def _as_flags(panel: Panel, cases: Cases) -> Array:
    """(rows, series), true at the cases' origins. Long stretches of these compress to nothing."""
    flags = np.zeros((len(panel.time), len(panel.names)), bool)
    flags[cases.origins, cases.series] = True
    return flags


def _as_cases(panel: Panel, flags: Array) -> Cases:
    origins, series = np.nonzero(flags)
    return panel.cases(series, origins)
