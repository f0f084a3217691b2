"""Windows of scaled steps. Each step is stored once, and windows are gathered when needed."""

import dataclasses

import cachetools
import numpy as np

from windtune.arrays import Array
from windtune.data.cases import Cases
from windtune.data.panel import Panel
from windtune.errors import InputError
from windtune.models.features import filling, transform
from windtune.models.features.fitted import Features
from windtune.models.features.inputs import Channels, Steps
from windtune.models.plain import Floats

CASES_AT_ONCE = 2048
"""So many windows are small enough to hold at once."""
_MAX_VALUES = 1_000_000_000  # 4 GB
_CACHED_BYTES = 256 * 1024**2  # the windows of a million rows take most of it
_STEPS_IN_CPU_CACHE = 4000


class Windows:
    """A panel as some features see it. Get one with `windows_of`.

    A case's window is its last ``lookback`` steps up to the origin, and then, if the features have
    lead steps, one step for each row up to the horizon, holding what was known of it at the origin.

    Attributes:
        steps: (steps, channels). Each series has a block of them: a blank step for the time before
            the data, its grid rows, and its grid rows as each vintage of the weather foresaw them.
            After the blocks come the steps of gaps that some origins saw while still open.
        future: The number of lead steps in a window.
        recent: The number of past steps that can differ with the origin from which they are seen.
    """

    def __init__(self, features: Features, panel: Panel) -> None:
        self.features, self._panel, self._config = features, panel, panel.plan.config
        inputs, count, self._rows = features.inputs, len(panel.names), len(panel.time)
        self.future = panel.horizon if inputs.lead_steps else 0
        self.recent = self._config.fill_limit if self._config.fill == "neighbours" else 0
        self._vintages = (panel.runs.values.shape[2] if panel.runs else 1) * inputs.lead_steps
        self._block = 1 + self._rows * (1 + self._vintages)
        self._each_neighbour = self._config.past_target + len(features.shared)
        width = features.own + inputs.neighbours * self._each_neighbour + inputs.series
        if count * self._block * width > _MAX_VALUES:
            raise InputError(
                f"The inputs would have over {_MAX_VALUES:,} values. Use a longer step, a shorter "
                "period, or fewer inputs or neighbours."
            )
        blocks = np.empty((count, self._block, width), np.float32)
        channels = Channels(panel, inputs)
        open_gaps = [self._write_own(channels, s, blocks[s]) for s in range(count)]
        if inputs.neighbours:
            self._write_neighbours(blocks)
        if inputs.series:
            blocks[:, :, -1] = np.arange(count)[:, None]
        self.steps = blocks.reshape(-1, width)
        self._recent_steps = self._append_open_gaps(open_gaps) if self.recent else None

    @property
    def width(self) -> int:
        """The number of channels."""
        return self.steps.shape[1]

    @property
    def key(self) -> tuple[str, Panel]:
        """Equal for windows that hold the same."""
        return self.features.digest, self._panel

    @property
    def most_cases(self) -> int:
        return self._panel.target.size

    def first_step(self, series: Array) -> Array:
        """Where each series' block begins, which is its blank step. Grid row 0 is the next."""
        return series * self._block

    def index(self, series: Array, origins: Array, offsets: Array) -> Array:
        """Where in `steps` the rows ``origins + offsets`` are, as those origins knew them."""
        series, origins, offsets = np.broadcast_arrays(series, origins, offsets)
        rows, future = origins + offsets, offsets > 0
        index = np.maximum(1 + rows, 0) + future * self._rows
        if self._panel.runs and future.any():
            vintage = self._panel.runs.latest(series[future], rows[future], origins[future])
            index[future] += vintage * self._rows
        index += self.first_step(series)
        if self._recent_steps is not None:
            near = ~future & (offsets > -self.recent)
            index[near] = self._recent_steps[series[near], origins[near], -offsets[near]]
        return index

    def lead_channel(self, lookback: int) -> Floats:
        """(window's steps, channels), what every window adds: the share of the horizon."""
        added = np.zeros((lookback + self.future, self.width), np.float32)
        if self.features.inputs.lead:
            added[lookback:, self.features.own - 1] = (
                np.arange(1, self.future + 1) / self._panel.horizon
            )
        return added

    def transformed(self, series: Array, origins: Array, lookback: int) -> Floats:
        """(*origins.shape, lookback, columns), the user's transform as each origin saw it, scaled.

        Without a transform there are no columns.
        """
        width = len(self.features.transform_channels)
        scaled = np.zeros((*origins.shape, lookback, width), np.float32)
        if (chosen := self.features.inputs.transformed) is None:
            return scaled
        results = transform.transformed(chosen, self._panel)
        rows = min(lookback, chosen.rows)
        for place in np.unique(series):
            own = series == place
            values = results.at(series[own], origins[own])[:, -rows:]
            if not results.names:  # no call has given a result yet
                values = np.full((len(values), rows, width), np.nan)
            if values.shape[2] != width:
                raise InputError(f"{chosen.reference} has changed since this model was trained.")
            scaled[own, -rows:] = self.features.scalers[place]["transform"].apply(values)
        return scaled

    def gather(self, cases: Cases, lookback: int, channels: int | None = None) -> Floats:
        """(cases, lookback + future, the first ``channels``), oldest step first."""
        offsets = np.arange(1 - lookback, self.future + 1)
        index = self.index(cases.series[:, None], cases.origins[:, None], offsets)
        windows = self.steps[index, :channels]
        if self.features.inputs.lead:
            windows += self.lead_channel(lookback)[:, :channels]
        if self.features.inputs.transformed:
            transformed = self.transformed(cases.series, cases.origins, lookback)
            windows[:, :lookback, self.features.transform_channels] = transformed
        return windows

    def flat(self, cases: Cases, lookback: int) -> Floats:
        """One row for each case, of its window's own channels."""
        return self.gather(cases, lookback, self.features.own).reshape(len(cases), -1)

    def _scale_into(self, out: Floats, channels: Channels, series: int, steps: Steps) -> None:
        for start in range(0, len(steps), _STEPS_IN_CPU_CACHE):
            piece = slice(start, min(start + _STEPS_IN_CPU_CACHE, len(steps)))
            scaled = self.features.scaled(self._panel.plan, channels, series, steps[piece])
            out[piece, : self.features.own] = scaled

    def _write_own(
        self, channels: Channels, series: int, block: Floats
    ) -> tuple[Array, Array, Floats]:
        """Fill the series' own channels. Returns what `_open_gaps` does."""
        limit, raw = self._config.fill_limit, channels.measured_steps(series, self._rows)
        known_from = None
        if self._config.fill == "neighbours":
            past, known_from = filling.by_neighbours(raw.past, limit)
        elif self._config.fill == "knn":
            past = filling.by_nearest_rows(raw.past, limit, self.features.donors[series])
        else:
            past = filling.by_last_value(raw.past, limit, in_place=True)
        filled = dataclasses.replace(raw, past=past, ahead=filling.by_last_value(raw.ahead, limit))
        unknown = {
            name: getattr(raw, name)[:1] * np.nan for name in ("past", "change", "ahead", "earlier")
        }
        self._scale_into(block, channels, series, Steps(**unknown, time=None, is_future=False))
        self._scale_into(block[1:], channels, series, filled)
        for vintage in range(self._vintages):
            future = channels.future_steps(series, vintage, raw)
            self._scale_into(block[1 + (1 + vintage) * self._rows :], channels, series, future)
        if known_from is None:
            return np.empty(0), np.empty(0), np.empty(0)
        return self._open_gaps(channels, series, raw, filled, known_from)

    def _open_gaps(
        self, channels: Channels, series: int, raw: Steps, filled: Steps, known_from: Array
    ) -> tuple[Array, Array, Floats]:
        """The origins that saw a gap before it closed, how far back it lay, and the step they saw.

        Such a gap has no second neighbour yet, and takes the last value.
        """
        origins = np.arange(self._rows)[:, None]
        rows = origins - np.arange(self.recent)
        closes = known_from.max(axis=1, initial=0)[np.maximum(rows, 0)]
        origin, back = np.nonzero((rows >= 0) & (closes > origins))
        row = origin - back
        held = filling.by_last_value(raw.past, self._config.fill_limit)[row]
        past = np.where(known_from[row] > origin[:, None], held, filled.past[row])
        seen = np.empty((len(row), self.features.own), np.float32)
        self._scale_into(seen, channels, series, dataclasses.replace(filled[row], past=past))
        return origin, back, seen

    def _append_open_gaps(self, gaps: list[tuple[Array, Array, Floats]]) -> Array:
        """Add their steps, and return (series, origins, recent) where each origin's latest are."""
        rows = np.maximum(1 + np.arange(self._rows)[:, None] - np.arange(self.recent), 0)
        index = self.first_step(np.arange(len(gaps)))[:, None, None] + rows
        parts, free = [self.steps], len(self.steps)
        for series, (origin, back, seen) in enumerate(gaps):
            steps = self.steps[index[series, origin, back]]
            steps[:, : self.features.own] = seen
            index[series, origin, back] = free + np.arange(len(steps))
            parts, free = [*parts, steps], free + len(steps)
        self.steps = np.concatenate(parts)
        return index

    def _write_neighbours(self, blocks: Floats) -> None:
        """Each step gets its neighbours' steps of the same row, as known no later than its own."""
        features, runs, rows = self.features, self._panel.runs, np.arange(self._rows)
        offered = blocks[:, :, features.shared]
        if self._config.past_target:
            offered = np.concatenate([self._last_filled_targets()[:, :, None], offered], axis=2)
        for series, others in enumerate(features.neighbours):
            seen = []
            for other in others:
                if runs is None or not features.shared:
                    seen.append(offered[other])
                    continue
                known_from = runs.of(series)[1].T  # (vintages, rows)
                vintage = runs.latest(other, rows, known_from)
                future = 1 + (1 + vintage) * self._rows + rows
                seen.append(offered[other, np.append(np.arange(1 + self._rows), future)])
            end = features.own + len(others) * self._each_neighbour
            blocks[series, :, features.own : end] = np.concatenate(seen, axis=1)

    def _last_filled_targets(self) -> Floats:
        """(series, block), scaled. Other ways to fill a gap would need to know if it has closed."""
        targets = np.full((len(self._panel.names), self._block), np.nan)
        filled = filling.by_last_value(self._panel.target.T, self._config.fill_limit)
        targets[:, 1 : 1 + self._rows] = filled.T
        scalers = (own["target"] for own in self.features.scalers)
        return np.array(
            [s.apply(t[:, None])[:, 0] for s, t in zip(scalers, targets, strict=True)], "f4"
        )


_cache = cachetools.LRUCache[tuple[str, Panel], Windows](
    _CACHED_BYTES, lambda w: min(max(w.steps.nbytes, _CACHED_BYTES // 32), _CACHED_BYTES)
)


def windows_of(features: Features, panel: Panel) -> Windows:
    """The panel's windows. The latest few are kept, since trials and members often share them."""
    key = features.digest, panel
    if key not in _cache:
        while _cache.currsize > _CACHED_BYTES // 2:  # first, so that two large ones never meet
            _cache.popitem()
        _cache[key] = Windows(features, panel)
    return _cache[key]
