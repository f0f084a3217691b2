"""What a learner fits about its inputs: scalers, and which series and channels say the most."""

import functools
import hashlib
from typing import Self

import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.clock import DAY, YEAR
from windtune.data.panel import Panel
from windtune.data.plan import PanelPlan
from windtune.errors import InputError
from windtune.models.features import filling, transform
from windtune.models.features.inputs import Channels, Inputs, Steps
from windtune.models.features.power_curve import PowerCurve
from windtune.models.plain import Floats, Numbers, PlainData
from windtune.models.scaling import Scaler

_PERIODS = {"day": DAY, "year": YEAR}
_BASE_GROUPS = ("target", "change", "past", "ahead")
_DERIVED_GROUPS = ("past wind", "ahead wind", "earlier")
# A year or two hold each season once or twice, so a strong signal would be learned by heart.
_WEAK_SEASON = 0.3
_DATE_RANGE = 3**0.5  # from minus this to this, evenly spread dates have a variance of 1
_SIGNALS = 2
_CURVE = "power curve"
_ROWS_TO_CORRELATE = 20_000
_ORIGINS_TO_SCALE = 256  # each costs a call of the user's transform, and gives several rows
_FEWEST_ORIGINS_TO_SCALE = 32  # for each series of a fleet


class Features(PlainData):
    """The channels of a window's steps, and how each is scaled.

    A step has the target and its change, the other measured and the known-ahead columns, the
    calendar, and the share of its values that are missing, or -1 after the time of issue. Then come
    those that `inputs` add: the series' `own`, its neighbours', and last its number.

    Attributes:
        scalers: For each series, a scaler for each group of channels.
        dates: The first and the last moment of training, if the calendar has the date.
        donors: For each series, the training rows from which ``fill = "knn"`` takes its values.
        names: The names of the series' own channels.
        known_ahead: The known-ahead channels, and those of the wind that follow from them.
        curves: For each series, the power that they lead one to expect, if that is a channel.
        signals: The channels, of those or the curve's, that follow the target best.
        shared: The known-ahead channels that a series sees of its neighbours.
        neighbours: For each series, the others that it sees.
    """

    inputs: Inputs
    scalers: list[dict[str, Scaler]]
    dates: tuple[int, int] | None = None
    donors: list[Numbers] = []
    names: list[str]
    known_ahead: list[int] = []
    curves: list[PowerCurve] = []
    signals: list[int] = []
    shared: list[int] = []
    neighbours: list[list[int]] = []

    @property
    def own(self) -> int:
        """The number of a series' own channels."""
        return len(self.names)

    @property
    def transform_channels(self) -> Array:
        """The places of a user's transform's columns. They come just before the lead's channel."""
        scaler = self.scalers[0].get("transform")
        end = self.own - self.inputs.lead
        return np.arange(end - len(scaler.mean) if scaler else end, end)

    @property
    def channel_names(self) -> list[str]:
        """The names of all channels, with the neighbours' and the series' number."""
        offered = [self.names[0]] if "target" in self.scalers[0] else []
        offered += [self.names[place] for place in self.shared]
        numbers = range(1, self.inputs.neighbours + 1)
        seen = [f"{name} of neighbour {number}" for number in numbers for name in offered]
        return [*self.names, *seen, *["series"] * self.inputs.series]

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()

    def known_ahead_channels(self) -> Array:
        """(channels,), true for the channels of the known-ahead columns, own or a neighbour's."""
        own = np.isin(np.arange(self.own), [*self.known_ahead, *self.signals])
        neighbour = [False] * ("target" in self.scalers[0]) + [True] * len(self.shared)
        return np.pad([*own, *neighbour * self.inputs.neighbours], (0, int(self.inputs.series)))

    @classmethod
    def fit(cls, panel: Panel, cases: Cases, inputs: Inputs) -> "Features":
        """Fit to the rows up to the last that ``cases`` forecast."""
        return _fitted(panel, cases.last_row + 1, inputs)

    @classmethod
    def from_scalers(
        cls,
        plan: PanelPlan,
        inputs: Inputs,
        scalers: list[dict[str, Scaler]],
        donors: list[Floats],
        dates: tuple[int, int] | None = None,
    ) -> Self:
        """Features with these scalers, whose channels are named after the plan."""
        nothing = np.empty((len(plan.series), 0))
        blank = Panel(plan=plan, time=nothing[0], target=nothing, values=nothing)
        by_group = Channels(blank, inputs).names()

        def named(groups: tuple[str, ...]) -> list[str]:
            present = [group for group in groups if group in scalers[0]]
            return [name for g in present for name in scalers[0][g].names(by_group[g], g)]

        waves = [f"time of {name} {wave}" for name in _cycles(plan) for wave in ("sin", "cos")]
        names = [*named(_BASE_GROUPS), *waves, "missing", *named(_DERIVED_GROUPS)]
        names += ["date"] if dates else []
        names += ["season sin", "season cos"] * inputs.season + ["lead"] * inputs.lead
        known_ahead = [names.index(name) for name in named(("ahead", "ahead wind"))]
        fitted = {"scalers": scalers, "donors": donors, "dates": dates}
        return cls(inputs=inputs, names=names, known_ahead=known_ahead, **fitted)

    def scaled(self, plan: PanelPlan, channels: Channels, series: int, steps: Steps) -> Floats:
        """(steps, own channels). The lead and a transform are 0: they depend on the window."""
        scalers = self.scalers[series]
        groups = {name: scalers[name].apply(x).T for name, x in channels.groups(steps).items()}

        def waves(period: int) -> Floats:
            if steps.time is None:
                return np.zeros((2, len(steps)))
            angle = (steps.time % period * (2 * np.pi / period)).astype(np.float32)
            return np.array([np.sin(angle), np.cos(angle)])

        missing = np.isnan(steps.past).sum(axis=1) + np.isnan(steps.ahead).sum(axis=1)
        share = missing / (steps.past.shape[1] + steps.ahead.shape[1])
        parts = [groups[name] for name in _BASE_GROUPS if name in groups]
        parts += [waves(_PERIODS[name]) for name in _cycles(plan)]
        parts.append(np.full((1, len(steps)), -1.0) if steps.is_future else share[None])
        parts += [groups[name] for name in _DERIVED_GROUPS if name in groups]
        if self.dates:  # after training it keeps its last value, so that no trend is extrapolated
            time = np.array([np.mean(self.dates)]) if steps.time is None else steps.time
            parts.append(np.interp(time, self.dates, (-_DATE_RANGE, _DATE_RANGE))[None])
        parts += [_WEAK_SEASON * waves(YEAR)] if self.inputs.season else []
        if self.curves:
            parts.append(self.curves[series](np.concatenate(parts)[self.known_ahead].T)[None])
        parts.append(np.zeros((len(self.transform_channels) + self.inputs.lead, len(steps))))
        return np.concatenate(parts, dtype=np.float32).T


def _cycles(plan: PanelPlan) -> list[str]:
    names = dict.fromkeys(name for name in plan.config.calendar if name in _PERIODS)
    return [name for name in names if name != "day" or plan.step < DAY]


@functools.lru_cache(32)  # trials come back to the same few inputs
def _fitted(panel: Panel, rows: int, inputs: Inputs) -> Features:
    plan, config, channels = panel.plan, panel.plan.config, Channels(panel, inputs)
    scalers, donors = [], []
    for series in range(len(panel.names)):
        steps = channels.measured_steps(series, rows)
        scalers.append(
            {
                group: Scaler.fit(x, config.scaling, config.pca if group in _BASE_GROUPS else None)
                for group, x in channels.groups(steps).items()
            }
        )
        donors += [filling.choose_donors(steps.past)] if config.fill == "knn" else []
    dates = (int(panel.time[0]), int(panel.time[rows - 1])) if "date" in config.calendar else None
    features = Features.from_scalers(plan, inputs, scalers, donors=donors, dates=dates)
    signals = _signals(features, panel, channels, rows)
    update: dict[str, object] = {"signals": signals}
    if inputs.neighbours:
        update["neighbours"] = _most_alike(panel.target[:, :rows], inputs.neighbours)
        update["shared"] = [] if _same_weather(panel, rows) else _with_direction(features, signals)
    features = features.model_copy(update=update)
    if inputs.power_curve:
        features = _with_curves(features, panel, channels, rows)
    if inputs.transformed:
        features = _with_transform(
            features, transform.transformed(inputs.transformed, panel), panel, rows
        )
    return features


def _with_transform(
    features: Features, results: transform.Transformed, panel: Panel, rows: int
) -> Features:
    """The features with a channel for each column of the user's transform."""
    count = max(_ORIGINS_TO_SCALE // len(panel.names), _FEWEST_ORIGINS_TO_SCALE)
    origins = np.random.default_rng(0).choice(rows, min(count, rows), replace=False)
    series, origins = np.broadcast_arrays(np.arange(len(panel.names))[:, None], origins)
    sample = results.at(series.ravel(), origins.ravel())
    if not np.isfinite(sample).any():
        raise InputError(
            "The transform gives no number anywhere in training. A column that it reads may be "
            "empty there."
        )
    by_series = sample.reshape(len(panel.names), -1, len(results.names))
    scalers = [
        own | {"transform": Scaler.fit(values, panel.plan.config.scaling)}
        for own, values in zip(features.scalers, by_series, strict=True)
    ]
    place = features.own - features.inputs.lead
    names = [*features.names[:place], *results.names, *features.names[place:]]
    return features.model_copy(update={"scalers": scalers, "names": names})


def _with_curves(features: Features, panel: Panel, channels: Channels, rows: int) -> Features:
    """The features with one more channel, before the lead's. It becomes their first signal."""
    curves, strongest = [], features.signals[0]
    among_known = features.known_ahead.index(strongest)
    for series, target in enumerate(panel.target[:, :rows]):
        steps = channels.measured_steps(series, rows)
        known_ahead = features.scaled(panel.plan, channels, series, steps)[:, features.known_ahead]
        has_weather = np.isfinite(steps.ahead).all(axis=1)
        curves.append(PowerCurve.fit(known_ahead[has_weather], target[has_weather], among_known))
    place = features.own - features.inputs.lead
    names = [*features.names[:place], _CURVE, *features.names[place:]]
    update = {"curves": curves, "names": names, "signals": [place, strongest]}
    return features.model_copy(update=update)


def _standardised(values: Floats) -> Floats:
    """Rows whose products are their correlations. A missing value adds nothing to those."""
    known = np.isfinite(values)
    mean = np.nan_to_num(values).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    centred = np.where(known, values - mean[:, None], 0.0)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-30)


def _signals(features: Features, panel: Panel, channels: Channels, rows: int) -> list[int]:
    """The known-ahead channels with the highest correlation to the best measured series' target."""
    if not panel.plan.column_indices("ahead"):
        return []
    series = int(np.isfinite(panel.target[:, :rows]).sum(axis=1).argmax())
    sample = slice(None, None, rows // _ROWS_TO_CORRELATE + 1)
    steps = channels.measured_steps(series, rows)[sample]
    scaled = features.scaled(panel.plan, channels, series, steps)
    strength = np.abs(
        _standardised(scaled.T) @ _standardised(panel.target[None, series, :rows][:, sample])[0]
    )
    return sorted(features.known_ahead, key=lambda place: -strength[place])[:_SIGNALS]


def _with_direction(features: Features, signals: list[int]) -> list[int]:
    """The best speed from components with its direction, or else the signals as they are."""
    for place in signals:
        stem = features.names[place].removesuffix("speed")
        if features.names[place + 1 : place + 3] == [f"{stem}sin", f"{stem}cos"]:
            return [place, place + 1, place + 2]
    return signals


def _most_alike(targets: Floats, count: int) -> list[list[int]]:
    standardised = _standardised(targets)
    correlations = standardised @ standardised.T
    np.fill_diagonal(correlations, -np.inf)
    return np.argsort(-correlations.round(9), axis=1, kind="stable")[:, :count].tolist()


def _same_weather(panel: Panel, rows: int) -> bool:
    ahead = panel.values[:, :rows][:, :, panel.plan.column_indices("ahead")]
    return all(np.array_equal(ahead[0], other, equal_nan=True) for other in ahead[1:])
