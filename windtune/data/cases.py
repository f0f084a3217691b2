"""Forecasts to make."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from windtune.arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Cases:
    """Each case is one forecast: of one series, issued at one grid row, for all the leads.

    Cases are in the order of their origins, and at one origin in the order of the series.

    Attributes:
        series: (cases,), places in the panel's list of series.
        origins: (cases,), the grid rows at which the forecasts are issued.
        leads: (leads,), in steps after the origin.
        mask: (cases, leads), true where the target was measured. Only those count, in training and
            in scoring.
    """

    series: Array
    origins: Array
    leads: Array
    mask: Array

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Array | slice) -> Self:
        """Some of the cases, chosen as from an array."""
        return dataclasses.replace(
            self, series=self.series[which], origins=self.origins[which], mask=self.mask[which]
        )

    @property
    def rows(self) -> Array:
        """(cases, leads), the grid rows that are forecast."""
        return self.origins[:, None] + self.leads

    @property
    def last_row(self) -> int:
        """The latest row that any case forecasts. A learner that is fitted reads no further."""
        return int(self.origins.max() + self.leads[-1])

    def within(self, start: int, end: int) -> Self:
        """The cases whose steps all lie from row ``start`` to before row ``end``."""
        return self[(self.origins + 1 >= start) & (self.origins + self.leads[-1] < end)]

    def at_leads(self, which: slice) -> Self:
        """The same cases with only some of their leads, chosen by place."""
        return dataclasses.replace(self, leads=self.leads[which], mask=self.mask[:, which])

    def masked(self, mask: Array) -> Self:
        """The same cases, in which only the leads in ``mask`` count."""
        return dataclasses.replace(self, mask=self.mask & mask)

    def thinned(self, most: int) -> Self:
        """At most ``most`` cases: a fixed sample, which cannot fall in step with the day."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]

    def chunks(self, size: int) -> list[Self]:
        """The cases in pieces of at most ``size``."""
        return [self[start : start + size] for start in range(0, len(self), size)]

    def union(self, other: Self) -> Self:
        """The cases that are in either, each once and in order."""
        both = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("series", "origins", "mask")
        }
        keys = both["origins"] * (1 + both["series"].max(initial=0)) + both["series"]
        return dataclasses.replace(self, **both)[np.unique(keys, return_index=True)[1]]

    def places_in(self, more: "Cases") -> Array:
        """Where each of these cases is among ``more``, which holds them all."""
        width = 1 + max(self.series.max(initial=0), more.series.max(initial=0))
        return np.searchsorted(
            more.origins * width + more.series, self.origins * width + self.series
        )
