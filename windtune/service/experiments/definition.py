"""An experiment's definition: one objective, some samplers and some repeats."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import tomli_w
from pydantic import field_validator, model_validator

from windtune.data.config import DataConfig
from windtune.errors import InputError, unknown_name
from windtune.objectives.functions import FUNCTIONS
from windtune.objectives.space import refuse_huge_grid
from windtune.objectives.task import ForecastTask
from windtune.runtime import user_code
from windtune.runtime.user_code import is_reference
from windtune.service.database.catalog import ExperimentRow
from windtune.service.experiments.search_config import SearchConfig
from windtune.upgrade import FORMAT_VERSION

_TASK_TABLES = tuple(ForecastTask.model_fields)
_MAX_TREE_TRIALS = 50  # unless more are asked for; a dozen settings need no more
_SEEDS_APART = 1000  # which leaves each repeat room for the seeds of its final fit


class Experiment(ForecastTask):
    """The tables of an experiment file, checked. It has either ``data`` or an ``objective``."""

    name: str
    objective: str | None = None
    """A test function or ``module:function``, in place of data."""
    direction: Literal["minimize", "maximize"] | None = None
    data: DataConfig | None = None
    search: SearchConfig = SearchConfig()

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.strip() or len(name) > 200 or not name.isprintable():
            raise InputError("A name is 1 to 200 printable characters.")
        return name

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.objective is None) == (self.data is None):
            raise InputError("Give either data (a data file or an experiment file) or --objective.")
        if self.objective is None and self.direction not in (None, self.goal):
            raise InputError(f"The metric {self.metric} sets the direction, which is {self.goal}.")
        if self.objective is not None:
            if unused := self.model_fields_set & set(_TASK_TABLES):
                raise InputError(f"[{min(unused)}] is for forecasting, not for --objective.")
            if ":" not in self.objective and self.objective not in FUNCTIONS:
                raise unknown_name("objective", self.objective, [*FUNCTIONS, "module:function"])
        return self

    @classmethod
    def stored(cls, row: ExperimentRow) -> Self:
        """The definition that a row of the database holds."""
        return cls.parse(row.tables)

    @property
    def goal(self) -> Literal["minimize", "maximize"]:
        if self.data:
            return self.metric_direction
        return self.direction or "minimize"

    @property
    def begins_with_usual_settings(self) -> bool:
        """Whether each study's first trial has the default settings, which are also a control."""
        return self.search.warm_start is not False

    def studies(self) -> Iterator[tuple[str, str, int]]:
        """Each study's name, its sampler's label and its repeat."""
        for repeat in range(self.search.repeats):
            for label in self.search.labels:
                yield f"{self.name}/{label}/{repeat}", label, repeat

    def learner_studies(self) -> dict[str, str]:
        """The name of each study that tunes trees or ridge, and its learner's."""
        tuned = self.forecaster.tuned_learners if self.data and self.tree_trials > 1 else []
        return {f"{self.name}/{learner}": learner for learner in tuned}

    @property
    def tree_trials(self) -> int:
        """The most trials of each of the `learner_studies`."""
        if self.forecaster.tree_trials is not None:
            return self.forecaster.tree_trials
        return min(math.ceil(self.search.trials / 2), _MAX_TREE_TRIALS)

    def seed(self, repeat: int) -> int:
        """All samplers of one repeat share it, for sampling and for training."""
        return self.search.seed + _SEEDS_APART * repeat

    def repeat_of(self, seed: int) -> int:
        """The inverse of `seed`."""
        return (seed - self.search.seed) // _SEEDS_APART

    def sampler(self, label: str, repeat: int, warm_start: Sequence[Mapping[str, Any]] = ()) -> Any:
        """A new sampler for one study. It proposes the settings in ``warm_start`` first."""
        from windtune.sampler import create_sampler

        name = self.search.name_of(label)
        options = dict(self.search.options.get(label, {}))
        if name == "grid" and self.data:
            options["search_space"] = self.search_space().grid()
        elif isinstance(grid := options.get("search_space"), Mapping) and "grid" in name.lower():
            refuse_huge_grid(len(values) for values in grid.values() if isinstance(values, list))
        if self.search.also_minimize:
            options["also_minimize"] = self.search.also_minimize
        options["warm_start"] = warm_start
        options["study_seconds"] = self.search.study_seconds
        kind = user_code.load(name) if is_reference(name) else name
        try:
            return create_sampler(
                kind, n_trials=self.search.trials, seed=self.seed(repeat), **options
            )
        except Exception as error:
            if not is_reference(name) or (isinstance(error, InputError) and not error.__cause__):
                raise
            cause = user_code.described(error.__cause__ or error)
            raise InputError(f"The sampler {name} cannot be made: {cause}") from error

    def budget(self, label: str) -> int:
        """The trials of each of a sampler's studies. A grid has no more than its points."""
        if self.search.name_of(label) != "grid":
            return self.search.trials
        if self.data:
            grid = self.search_space().grid()
        else:
            grid = self.search.options[label]["search_space"]
        return min(self.search.trials, math.prod(map(len, grid.values())))

    def tables(self) -> dict[str, Any]:
        """The whole definition, with every default written out so that it outlives them."""
        if self.data is None:
            tables = self.model_dump(exclude_none=True, exclude=set(_TASK_TABLES))
            return tables | {"direction": self.goal}
        tables = self.resolved().model_dump(exclude_none=True)
        return {key: tables[key] for key in ("name", "data", *_TASK_TABLES, "search")}

    def to_toml(self) -> str:
        """An experiment file that repeats this experiment."""
        return tomli_w.dumps({"version": FORMAT_VERSION, **self.tables()})
