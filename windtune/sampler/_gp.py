"""A small Gaussian process: Matérn 5/2, a length for each axis, and a noise level of its own."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from windtune.sampler._space import Array

# The priors are log-normal. A length's median grows with the root of the number of axes, as the
# distance between two points does (Hvarfner, Hellsten and Nardi, 2024).
_LENGTH = 0.4  # times the stretch of the axis that the trials cover
_CATEGORY_LENGTH = 0.8  # another choice counts as a step across half of a numeric axis
_LOG_NOISE = -7.0, 2.5  # the median and the width: from exact to mostly noise, within three widths
_WIDTHS_FROM_PRIOR = 4.0  # bounds that keep the covariance well conditioned
_FITTING_STEPS = 12  # 30 predicted no better


def _matern(squared: Array) -> tuple[Array, Array]:
    """The correlation at these squared distances, and its slope in them."""
    r = np.sqrt(5 * np.maximum(squared, 0))
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, -5 / 6 * (1 + r) * decay


def _inverse_root(covariance: Array) -> Array:
    """The inverse of its lower Cholesky factor."""
    factor, _ = linalg.lapack.dpotrf(covariance, lower=True)
    return linalg.lapack.dtrtri(factor, lower=True)[0]


def _no_trends(x: Array) -> Array:
    return x[:, :0]


class GaussianProcess:
    """A process with mean zero, whose lengths, signal and noise are the most probable ones.

    Args:
        x: A row for each point, in the unit cube.
        y: Their values, with a spread of about 1.
        categorical: The axes on which two coordinates are only equal or not.
        trends: Gives a row of basis functions for each point. The process is the sum of the
            Matérn process and of these, each with a standard normal weight.
        log_noise: The median and the width of the prior of the noise variance's log.

    >>> x = np.linspace(0, 1, 9)[:, None]
    >>> model = GaussianProcess(x, 4 * x[:, 0] - 2, np.array([False]))
    >>> mean, deviation = model.predict(np.array([[0.7]]))
    >>> round(float(mean[0]), 1)
    0.8
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        categorical: Array,
        *,
        trends: Callable[[Array], Array] = _no_trends,
        log_noise: tuple[float, float] = _LOG_NOISE,
    ) -> None:
        self._x = x
        self._y = y
        self._categorical = categorical
        self._trends = trends
        self._trend_covariance = trends(x) @ trends(x).T
        size = x.shape[1]
        gaps = x[:, None] - x
        squares = np.where(categorical, gaps != 0, gaps * gaps).reshape(-1, size)
        covered = np.maximum(np.ptp(x, axis=0), 1e-6)
        lengths = np.where(categorical, _CATEGORY_LENGTH, _LENGTH * covered) * np.sqrt(size)
        self._prior = np.array([*np.log(lengths), 0.0, log_noise[0]])
        self._prior_width = np.array([*np.ones(size + 1), log_noise[1]])
        fit = optimize.minimize(
            self._loss,
            np.zeros(size + 2),
            args=(squares,),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_WIDTHS_FROM_PRIOR, _WIDTHS_FROM_PRIOR)] * (size + 2),
            options={"maxfun": _FITTING_STEPS, "ftol": 1e-4},
        )
        self._weights, self._signal, self._noise = self._hyperparameters(fit.x)
        self._condition(np.full(len(y), self._noise))

    def _hyperparameters(self, z: Array) -> tuple[Array, float, float]:
        """Inverse squared lengths, signal and noise, ``z`` widths from their priors' medians."""
        logs = self._prior + z * self._prior_width
        return np.exp(-2 * logs[:-2]), np.exp(logs[-2]), np.exp(logs[-1])

    def _loss(self, z: Array, squares: Array) -> tuple[float, Array]:
        """The negative log posterior of `_hyperparameters`, and its gradient."""
        n = len(self._y)
        weights, signal, noise = self._hyperparameters(z)
        correlation, slope = _matern((squares @ weights).reshape(n, n))
        root = _inverse_root(signal * correlation + self._trend_covariance + noise * np.eye(n))
        inverse = root.T @ root
        alpha = inverse @ self._y
        by_covariance = (inverse - np.outer(alpha, alpha)) / 2
        gradient = np.append(
            -2 * signal * weights * ((by_covariance * slope).ravel() @ squares),
            [signal * np.vdot(by_covariance, correlation), noise * np.trace(by_covariance)],
        )
        value = self._y @ alpha / 2 - np.log(np.diag(root)).sum() + z @ z / 2
        return value, gradient * self._prior_width + z

    def _covariance(self, x: Array) -> Array:
        """Between ``x`` and the known points."""
        scale = np.sqrt(self._weights) * ~self._categorical
        p = (x - self._x[0]) * scale
        q = (self._x - self._x[0]) * scale
        squared = (p * p).sum(axis=1)[:, None] + (q * q).sum(axis=1) - 2 * p @ q.T
        for axis in np.flatnonzero(self._categorical):
            squared += self._weights[axis] * (x[:, axis, None] != self._x[:, axis])
        return self._signal * _matern(squared)[0] + self._trends(x) @ self._trends(self._x).T

    def _condition(self, noise: Array) -> None:
        self._root = _inverse_root(self._covariance(self._x) + np.diag(noise + 1e-9 * self._signal))
        self._alpha = self._root.T @ (self._root @ self._y)

    def expect(self, x: Array) -> None:
        """Take trials in flight at ``x`` to end as predicted, so that others look elsewhere."""
        noise = np.repeat([self._noise, 1e-6], [len(self._y), len(x)])
        self._y = np.concatenate([self._y, self.predict(x)[0]])
        self._x = np.vstack([self._x, x])
        self._condition(noise)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation, without the noise, at each row of ``x``."""
        covariance = self._covariance(x)
        explained = covariance @ self._root.T
        prior = self._signal + (self._trends(x) ** 2).sum(axis=1)
        variance = prior - np.einsum("ij,ij->i", explained, explained)
        return covariance @ self._alpha, np.sqrt(np.maximum(variance, 1e-12))


def log_expected_improvement(mean: Array, deviation: Array, best: float) -> Array:
    """The log of how far a normal value is expected to fall below ``best``."""
    z = np.maximum((best - mean) / deviation, -1e4)
    density = -z * z / 2 - np.log(2 * np.pi) / 2
    # Far below the best, the two terms cancel, and their known limit takes over.
    exact = np.maximum(z * special.ndtr(z) + np.exp(density), 1e-300)
    return np.log(deviation) + np.where(z > -6, np.log(exact), density - np.log1p(z * z))
