"""Scaling and PCA, fitted on training rows and kept as plain numbers."""

from typing import Self

import numpy as np
import pydantic

from windtune.data.columns import Array


class Scaler(pydantic.BaseModel):
    """``(values - offset) / scale``, and then the projection on ``components`` if there are any."""

    mean: list[float]
    offset: list[float]
    scale: list[float]
    components: list[list[float]] | None = None

    @classmethod
    def fit(cls, training: Array, method: str, pca: int | None = None) -> Self:
        columns = [column[np.isfinite(column)] for column in training.T]
        columns = [column if len(column) else np.zeros(1) for column in columns]
        mean = np.array([column.mean() for column in columns])
        offset, scale = mean, np.array([column.std() for column in columns])
        reduces = pca is not None and pca < len(columns)
        if method == "minmax" and not reduces:
            offset = np.array([column.min() for column in columns])
            scale = np.array([np.ptp(column) for column in columns])
        elif method == "zscore-max" and not reduces:  # Sun et al. (2022): z over the largest |z|
            scale = np.array([np.abs(column - column.mean()).max() for column in columns])
        scale = np.where(scale > 1e-9 * np.abs(mean), scale, 1.0)
        components = None
        if reduces:
            z = np.nan_to_num((training - mean) / scale)
            variances, axes = np.linalg.eigh(z.T @ z / len(z))
            axes = axes[:, ::-1][:, :pca] / np.sqrt(variances[-1] or 1.0)
            signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
            components = (axes * signs).tolist()
        return cls(
            mean=mean.tolist(), offset=offset.tolist(), scale=scale.tolist(), components=components
        )

    def apply(self, values: Array) -> Array:
        """A missing value becomes the training mean."""
        scaled = np.where(np.isnan(values), self.mean, values)
        scaled -= self.offset
        scaled /= self.scale
        return scaled if self.components is None else scaled @ np.array(self.components)

    def names(self, channels: list[str], group: str) -> list[str]:
        if self.components is None:
            return channels
        return [f"{group} component {n + 1}" for n in range(len(self.components[0]))]
