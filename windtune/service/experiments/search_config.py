"""The ``[search]`` table of an experiment file."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from windtune._settings import Count, Settings
from windtune.errors import InputError, unknown_name
from windtune.io.durations import seconds
from windtune.runtime import user_code
from windtune.runtime.user_code import checked_reference, is_reference

_MAX_STUDIES = 2000  # every claim of a trial reads them all
_MAX_LABEL_CHARACTERS = 60  # it heads a table's column, and is part of a study's name
_PRUNERS = ("median", "halving", "hyperband", "none")

Seconds = Annotated[float, Field(gt=0)]


def _sampler_name(given: object) -> str:
    name = str(given).strip()
    return checked_reference(name) if is_reference(name) else name.lower()


class SamplerEntry(Settings):
    """A table in ``samplers``, so that one sampler can run several times with other options."""

    name: str
    label: str | None = None
    """What its studies, and all tables and figures, call it. The default is its name."""
    options: dict[str, Any] = Field(default={}, exclude=True)
    """They are kept in ``[search.options]``, under the label."""

    @field_validator("name", mode="before")
    @classmethod
    def _checked_name(cls, given: object) -> str:
        return _sampler_name(given)

    @field_validator("label")
    @classmethod
    def _checked_label(cls, label: str | None) -> str | None:
        if label is None:
            return None
        label = label.strip()
        if not 0 < len(label) <= _MAX_LABEL_CHARACTERS or not label.isprintable():
            raise InputError(f"A label is 1 to {_MAX_LABEL_CHARACTERS} printable characters.")
        if re.search("[/,:]", label):  # they divide studies' names, lists of flags and references
            raise InputError(f"A label cannot hold a slash, a comma or a colon, as {label!r} does.")
        return label


def _label_of(sampler: str | SamplerEntry) -> str:
    if isinstance(sampler, str):
        return sampler
    return sampler.label or sampler.name


class SearchConfig(Settings):
    """Which samplers search, and for how long. docs/reference/experiment.md describes each key."""

    samplers: list[str | SamplerEntry] = ["auto"]
    """A sampler without a label of its own is just its name. See `labels` and `name_of`."""
    trials: Annotated[Count, Field(le=10**8)] = 40
    repeats: Count = 1
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**31)] = 0
    pruner: str = "median"
    callbacks: list[str] | None = None
    """Functions ``(study, trial)``, as ``module:name``, that are called after each trial."""
    warm_start: Annotated[bool | str, Field(union_mode="left_to_right")] = True
    """Begin each study with the network's default settings, or the best of the experiment named."""
    also_minimize: list[str] | None = None
    """Further objectives: ``seconds``, or other user attributes or metrics of a trial."""
    reference: str | None = None
    """The label of the sampler that the others are tested against; else TPE."""
    study_seconds: Annotated[Seconds, Field(allow_inf_nan=False)] | None = None
    """Each study's budget of training time. It ends when this or ``trials`` is spent."""
    timeout: Seconds | None = None
    time_limit: Seconds | None = None
    """For the whole experiment by the wall clock, final fit included: seconds, or such as 10m."""
    target_value: float | None = None
    trial_timeout: Seconds = 3600.0
    """How long a trial may go without reporting an epoch before it counts as hung."""
    tries: Count = 3
    options: dict[str, dict[str, Any]] = {}
    """Each sampler's options, by its label."""

    @property
    def labels(self) -> list[str]:
        """What the samplers are called in studies, tables and ``options``, in their order."""
        return [_label_of(sampler) for sampler in self.samplers]

    def name_of(self, label: str) -> str:
        """The sampler behind a label: a built-in one's name, or ``module:name``."""
        for sampler in self.samplers:
            if isinstance(sampler, SamplerEntry) and sampler.label == label:
                return sampler.name
        return label

    @model_validator(mode="before")
    @classmethod
    def _entries_apart(cls, table: Any) -> Any:
        """Move each entry's options to ``options``, and drop the samplers that are listed twice."""
        if not isinstance(table, Mapping) or "samplers" not in table:
            return table
        entries: dict[str, SamplerEntry] = {}
        for given in user_code.listed(table["samplers"]) or [""]:
            entry = _as_entry(given)
            label = _label_of(entry)
            if entries.setdefault(label.casefold(), entry) != entry:
                raise InputError(
                    f"Two samplers are called {label!r}. Give each a label of its own, as in "
                    f'{{ name = "{entry.name}", label = "second" }}.'
                )
        result = {**table, "samplers": [_shortest(entry) for entry in entries.values()]}
        for entry in entries.values():
            options = result.get("options", {})
            if entry.options and isinstance(options, Mapping):
                # An override such as --set search.options.LABEL.KEY=... wins over the file's entry.
                label = _label_of(entry)
                result["options"] = {**options, label: {**entry.options, **options.get(label, {})}}
        return result

    @field_validator("time_limit", mode="before")
    @classmethod
    def _as_seconds(cls, given: object) -> object:
        has_unit = isinstance(given, str) and not re.fullmatch(r"[-\d.\s]+", given)
        return seconds(str(given)) if has_unit else given

    @field_validator("pruner")
    @classmethod
    def _known_pruner(cls, name: str) -> str:
        if is_reference(name):
            return checked_reference(name)
        if name not in _PRUNERS:
            raise unknown_name("pruner", name, [*_PRUNERS, "module:name"])
        return name

    @field_validator("callbacks", mode="before")
    @classmethod
    def _references(cls, value: Any) -> list[str] | None:
        return [checked_reference(str(name)) for name in user_code.listed(value)] if value else None

    @field_validator("also_minimize")
    @classmethod
    def _further(cls, names: list[str] | None) -> list[str] | None:
        if "value" in (names or ()):
            raise InputError("also_minimize lists the objectives beside the trial's own value.")
        return names

    @model_validator(mode="after")
    def _few_enough(self) -> Self:
        if len(self.samplers) * self.repeats > _MAX_STUDIES:
            raise InputError(f"Samplers times repeats may be at most {_MAX_STUDIES:,}.")
        return self


def _as_entry(given: object) -> SamplerEntry:
    if isinstance(given, SamplerEntry):
        return given
    if isinstance(given, Mapping):
        return SamplerEntry.parse(given, table="samplers")
    return SamplerEntry(name=_sampler_name(given))


def _shortest(entry: SamplerEntry) -> str | SamplerEntry:
    if entry.label in (None, entry.name):
        return entry.name
    return SamplerEntry(name=entry.name, label=entry.label)
