"""Gradient-boosted trees: scikit-learn fits them, and plain arrays keep them, so no pickle does."""

import io
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from windtune.models.linear import Linear
from windtune.models.series import Floats, Origins, Series, chunks, thin

_LAGS = 6
_NEARBY_LEADS = 2
_MOST_CELLS = 12_000_000  # rows times columns times leads: about ten seconds of fitting
_NODE = np.dtype(
    [("column", "i4"), ("threshold", "f8"), ("left", "i4"), ("right", "i4"), ("value", "f8")]
)


def _inputs(series: Series, origins: Origins, lead: int, start: Floats | None) -> Floats:
    """Recent steps and the known-ahead steps around ``lead``.

    With a forecast to ``start`` from, also that forecast and how the target has been moving.
    """
    window = series.windows(origins, _LAGS)
    near = window[:, _LAGS + max(lead - _NEARBY_LEADS, 0) : _LAGS + lead + _NEARBY_LEADS + 1]
    parts = [window[:, :_LAGS], near]
    if start is not None:
        parts = [window[:, _LAGS - 2 : _LAGS], near, start[:, lead]]
        if series.target_channel is not None:
            changes = np.diff(window[:, :_LAGS, series.target_channel], axis=1)
            parts += [changes, np.abs(changes).mean(axis=1)]
    return np.hstack([part.reshape(len(origins), -1) for part in parts], dtype=float)


def _export(model: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """All trees as one array of nodes, in which a leaf points at itself, and each tree's root."""
    trees = [stage[0].nodes for stage in model._predictors]  # scikit-learn has no public form
    roots = np.cumsum([0, *map(len, trees[:-1])])
    source = np.concatenate(trees)
    shift = np.repeat(roots, list(map(len, trees)))
    nodes = np.zeros(len(source), _NODE)
    nodes["column"], nodes["threshold"] = source["feature_idx"], source["num_threshold"]
    nodes["value"] = source["value"]
    for side in ("left", "right"):
        nodes[side] = np.where(source["is_leaf"], np.arange(len(source)), source[side] + shift)
    return nodes, roots


def _sum_of_leaves(nodes: NDArray[Any], roots: NDArray[Any], x: Floats) -> Floats:
    column, threshold, left, right = (
        np.ascontiguousarray(nodes[name]) for name in ("column", "threshold", "left", "right")
    )
    at, row = np.tile(roots, len(x)), np.repeat(np.arange(len(x)), len(roots))
    moving = np.arange(len(at))
    while len(moving):
        here = at[moving]
        there = np.where(x[row[moving], column[here]] <= threshold[here], left[here], right[here])
        at[moving] = there
        moving = moving[there != here]
    return nodes["value"][at].reshape(len(x), -1).sum(axis=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Trees:
    """One boosted ensemble for each lead, on the target or on what a linear ``path`` leaves."""

    path: Linear | None
    nodes: list[NDArray[Any]]
    roots: list[NDArray[Any]]
    offsets: list[float]
    rows: int
    """How many windows it was fitted on."""

    @property
    def lookback(self) -> int:
        return max(_LAGS, self.path.lookback if self.path else 0)

    def predict(self, series: Series, origins: Origins) -> Floats:
        return np.concatenate([self._predict(series, part) for part in chunks(origins)])

    def _predict(self, series: Series, origins: Origins) -> Floats:
        start = self.path.predict(series, origins) if self.path else None
        leads = [
            _sum_of_leaves(nodes, roots, _inputs(series, origins, lead, start))
            for lead, (nodes, roots) in enumerate(zip(self.nodes, self.roots, strict=True))
        ]
        return np.stack(leads, axis=1) + self.offsets + (0.0 if start is None else start)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"offsets": self.offsets, "rows": self.rows}
        for lead, (nodes, roots) in enumerate(zip(self.nodes, self.roots, strict=True)):
            arrays |= {f"nodes_{lead}": nodes, f"roots_{lead}": roots}
        if self.path:
            arrays |= {f"path_{key}": value for key, value in self.path.to_json().items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            path = {key[5:]: arrays[key].tolist() for key in arrays if key.startswith("path_")}
            leads = range(len(arrays["offsets"]))
            return cls(
                path=Linear.from_json(path) if path else None,
                nodes=[arrays[f"nodes_{lead}"] for lead in leads],
                roots=[arrays[f"roots_{lead}"] for lead in leads],
                offsets=arrays["offsets"].tolist(),
                rows=int(arrays["rows"]),
            )


def fit_trees(
    series: Series,
    train: Origins,
    *,
    path: Linear | None = None,
    validation: Origins | None = None,
    like: Trees | None = None,
) -> Trees:
    """Boost until ``validation`` stops improving, or for as many rounds as ``like`` has."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    def table(origins: Origins) -> Any:
        start = path.predict(series, origins) if path else None
        left = series.truth(origins) - (0.0 if start is None else start)
        return lambda lead: (_inputs(series, origins, lead, start), left[:, lead])

    columns = (_LAGS + min(series.future_steps, 2 * _NEARBY_LEADS + 1)) * series.rows.shape[1]
    most = max(_MOST_CELLS // (columns * series.horizon), 2000)
    train = thin(train, most)
    fitting = table(train)
    checking = None if validation is None else table(thin(validation, most))
    fitted = []
    for lead in range(series.horizon):
        model = HistGradientBoostingRegressor(
            learning_rate=0.05,
            max_iter=len(like.roots[lead]) if like else 400,
            max_leaf_nodes=15,
            min_samples_leaf=40,
            max_features=0.4,
            early_stopping=checking is not None,
            n_iter_no_change=15,
            tol=0.0,
            random_state=0,
        )
        x, y = fitting(lead)
        held_out = dict(zip(("X_val", "y_val"), checking(lead), strict=True)) if checking else {}
        model.fit(x, y, **held_out)
        nodes, roots = _export(model)
        offsets = model.predict(x[:64]) - _sum_of_leaves(nodes, roots, x[:64])
        if np.ptp(offsets) > 1e-6 * series.target_scale:
            raise RuntimeError("This version of scikit-learn stores its trees in an unknown way.")
        fitted.append((nodes, roots, float(offsets[0])))
    all_nodes, all_roots, all_offsets = map(list, zip(*fitted, strict=True))
    return Trees(path=path, nodes=all_nodes, roots=all_roots, offsets=all_offsets, rows=len(train))
