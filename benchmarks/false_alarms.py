"""How often `predict` leaves out sound input, and how often it catches input that is spoiled.

Each site's first 90 days are its training period, so later seasons are new to the checks. They
then see each morning of the following year, with 32 days of history. No model is searched for.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import arguments
from benchmarks.refusals import sound_files
from benchmarks.tasks import day_ahead_tasks
from windtune.data import bundled_turbine
from windtune.data.building.to_panel import Assembled, assemble
from windtune.data.clock import DAY
from windtune.data.config import DataConfig
from windtune.data.findings import Findings
from windtune.data.loading import load, read_new_data
from windtune.forecaster.serving.blend import Blend, Part
from windtune.forecaster.serving.input_checks import without_faults
from windtune.forecaster.serving.plant_share import at_trained_size
from windtune.forecaster.serving.profile import Profile, signals
from windtune.models.learner import Goal
from windtune.models.learners import learner_named

_TRAINING_DAYS = 90
_HISTORY_DAYS = 32
_MORNINGS = 365
_SPOIL_EVERY = 5  # mornings
_STEPS_READ = 24  # as many as a model with a long lookback reads
# Words of a problem, and its cause. The first two are facts of the file, and the others judgements.
_CAUSES = {
    "stuck": "stuck",
    "is missing": "gap",
    "no recent value": "gap",
    "outside its range": "range",
    "far smaller": "too small",
    "does not fit": "speed",
    "lately reached": "grown",
}


class Spoiling(NamedTuple):
    """The first signal of this ``kind`` becomes ``factor * values + code``."""

    kind: str
    factor: float
    code: float = 0.0


_SPOILINGS = {
    "MW for kW": Spoiling("power", 0.001),
    "vendor in MW": Spoiling("rival", 0.001),
    "km/h": Spoiling("speed", 3.6),
    "knots": Spoiling("speed", 1.944),
    "code 90": Spoiling("speed", 0, 90),
    "radians": Spoiling("direction", np.pi / 180),
}


def sites(folder: Path) -> dict[str, dict[str, Any]]:
    """The ``[data]`` tables of the sites on which the checks' thresholds were adjusted."""
    winds = {"known_ahead": ["U10", "V10", "U100", "V100"], "horizon": 24}
    china = {
        "target": "YD15",
        "inputs": ["ROUND(A.WS,1)"],
        "known_ahead": ["WINDSPEED", "PREPOWER", "WINDDIRECTION", "TEMPERATURE", "PRESSURE"],
        "rivals": ["PREPOWER"],
        "horizon": 96,
    }
    tables = {
        "haute-borne": {"path": bundled_turbine(), "target": "power"},
        "horns-rev": {"path": folder / "horns_rev.csv", "target": "POWER", **winds},
        "gefcom2014-1": {"path": folder / "gefcom2014/zone1.csv", "target": "TARGETVAR", **winds},
        "turkey": {"path": folder / "turkey_scada_2018.csv", "target": "LV ActivePower"},
        "china-01": {"path": folder / "china/site01.csv", **china},
        "china-11": {"path": folder / "china/site11.csv", **china},
        "cnr-3": day_ahead_tasks(folder)["cnr"] | {"series": "3", "issue_at": None},
        "cnr-6": day_ahead_tasks(folder)["cnr"] | {"series": "6", "issue_at": None},
    }
    return {name: table | {"path": str(table["path"])} for name, table in tables.items()}


def unseen_sites(folder: Path) -> dict[str, dict[str, Any]]:
    """The ``[data]`` tables of other series."""
    files = sound_files(folder)
    tables = {name: files[name] for name in ("toolkit", "entsoe", "open-meteo", "jena")}
    first_zone = sites(folder)["gefcom2014-1"]
    for zone in range(2, 11):
        path = folder / f"gefcom2014/zone{zone}.csv"
        tables[f"gefcom2014-{zone}"] = first_zone | {"path": str(path)}
    return tables


class Site:
    """A file on the grid, and a ridge regression and a profile of its first days."""

    def __init__(self, table: dict[str, Any]) -> None:
        config = DataConfig.parse(table)
        plan = load(config).panel.plan
        tables = read_new_data(plan, table["path"], None, {}, Findings(), needs_target=True)
        self.whole = assemble(plan, tables)
        self.day = DAY // plan.step
        panel = self.whole.panel
        trained = _TRAINING_DAYS * self.day
        ridge = learner_named("ridge").fit(panel, panel.learnable().within(0, trained))
        self.blend = Blend(
            parts={"ridge": Part("ridge", 1, ridge)}, goal=Goal(), target=ridge.target
        )
        self.profile = Profile.of(panel, trained)
        first = trained + 5 * self.day // 24
        self.origins = range(first, len(panel.time) - panel.horizon, self.day)[:_MORNINGS]

    def morning(self, origin: int) -> Assembled:
        """A copy of the rows that a forecast from ``origin`` is given."""
        panel = self.whole.panel
        rows = slice(origin + 1 - _HISTORY_DAYS * self.day, origin + 1 + panel.horizon)
        return Assembled(
            panel=dataclasses.replace(
                panel,
                time=panel.time[rows],
                target=panel.target[:, rows].copy(),
                values=panel.values[:, rows].copy(),
            ),
            impossible=self.whole.impossible[:, rows],
            stuck=self.whole.stuck[:, rows],
            has_row=self.whole.has_row[:, rows],
        )

    def checked(self, morning: Assembled) -> tuple[np.ndarray, list[str]]:
        """The values that the checks leave, and their problems."""
        findings = Findings()
        origin = len(morning.panel.time) - 1 - morning.panel.horizon
        cases = morning.panel.cases(np.array([0]), np.array([origin]))
        panel, _ = without_faults(morning, cases, self.profile, _STEPS_READ, findings)
        at_trained_size(self.blend, panel, cases, findings)
        return panel.values[0], findings.problems

    def is_caught(self, origin: int, spoiling: Spoiling, days: int) -> bool | None:
        """Whether the newest day of a column is left out, if its last ``days`` are spoiled."""
        morning = self.morning(origin)
        panel = morning.panel
        places = next(self._places(morning, spoiling.kind), None)
        if places is None:
            return None
        is_ahead = panel.plan.columns[places[0]].role == "ahead"
        end = len(panel.time) - (0 if is_ahead else panel.horizon)
        newest = np.isfinite(panel.values[0, end - self.day : end, places[0]])
        if newest.mean() < 0.5:
            return None
        rows = slice(end - days * self.day, end)
        for place in places:
            panel.values[0, rows, place] *= spoiling.factor
            panel.values[0, rows, place] += spoiling.code
        panel.target[:] = panel.values[:, :, 0]
        left = self.checked(morning)[0][end - self.day : end, places[0]]
        return bool(np.isnan(left[newest]).mean() > 0.5)

    def _places(self, morning: Assembled, kind: str) -> Iterator[list[int]]:
        plan = morning.panel.plan
        for signal in signals(plan, morning.panel.values[0]):
            roles = {"power": signal.places == [0], "rival": signal.name in plan.rivals}
            if roles.get(kind, signal.kind == kind):
                yield signal.places


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--unseen", action="store_true", help="sites that set no threshold")
    parser.add_argument("--show", action="store_true", help="print each alarm")
    args = parser.parse_args()
    chosen = unseen_sites if args.unseen else sites
    for name, table in chosen(args.data.absolute()).items():
        site = Site(table)
        causes = Counter[str]()
        for origin in site.origins:
            problems = site.checked(site.morning(origin))[1]
            causes.update({c for words, c in _CAUSES.items() if words in " ".join(problems)})
            if args.show and problems:
                print("   ", *problems)
        print(f"{name}: {len(site.origins)} mornings; with an alarm, by cause: {dict(causes)}")
        for fault, spoiling in _SPOILINGS.items():
            shares = []
            for days in (1, _HISTORY_DAYS):
                found = [site.is_caught(o, spoiling, days) for o in site.origins[::_SPOIL_EVERY]]
                shares.append([caught for caught in found if caught is not None])
            if shares[0]:
                one_day, whole = map(np.mean, shares)
                print(f"  {fault}: caught {one_day:.0%} on its first day, {whole:.0%} in all rows")


if __name__ == "__main__":
    main()
