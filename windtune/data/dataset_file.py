"""A dataset as bytes, which is how the database holds it."""

from windtune.data import version1
from windtune.data.dataset import Dataset
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.data.weather import Runs
from windtune.errors import refuse_newer
from windtune.runtime import archive

FORMAT_VERSION = 3  # version 2 has only fewer fields


def to_bytes(dataset: Dataset) -> bytes:
    panel = dataset.panel
    record = {
        "version": FORMAT_VERSION,
        "preparation": panel.plan.model_dump(mode="json"),
        **{name: getattr(dataset, name) for name in ("starts", "steps", "warnings", "digest")},
    }
    arrays = {"time": panel.time, "target": panel.target, "values": panel.values.swapaxes(1, 2)}
    if panel.runs:
        arrays |= {"runs": panel.runs.values, "known_from": panel.runs.known_from}
    if panel.availability is not None:
        arrays["availability"] = panel.availability
    if panel.size is not None:
        arrays["size"] = panel.size
    return archive.pack(record, arrays)


def from_bytes(content: bytes) -> Dataset:
    """The dataset that this release or an earlier one stored."""
    record, arrays = archive.unpack(content)
    refuse_newer("The prepared data", record["version"], FORMAT_VERSION)
    if record["version"] == 1:
        return version1.dataset(record, arrays)
    has_runs = "runs" in arrays
    panel = Panel(
        plan=PanelPlan.model_validate(record["preparation"]),
        time=arrays["time"],
        target=arrays["target"],
        values=arrays["values"].swapaxes(1, 2),
        runs=Runs(values=arrays["runs"], known_from=arrays["known_from"]) if has_runs else None,
        availability=arrays.get("availability"),
        size=arrays.get("size"),
    )
    return Dataset(
        panel=panel,
        starts=tuple(record["starts"]),
        steps=[tuple(step) for step in record["steps"]],
        warnings=record["warnings"],
        digest=record["digest"],
    )
