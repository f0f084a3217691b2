"""A small Gaussian process: Matérn 5/2, a length for each axis, and a noise level of its own."""

from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from windtune.sampler._space import Array

_LOG_NOISE, _LOG_NOISE_WIDTH = -4.0, 2.0
_FITTING_STEPS = 12


def _matern(squared: Array) -> tuple[Array, Array]:
    """The correlation at these squared distances, and its slope in them."""
    r = np.sqrt(5 * np.maximum(squared, 0))
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, -5 / 6 * (1 + r) * decay


class GaussianProcess:
    """Fitted to standardised ``y`` by its marginal likelihood, under log-normal priors."""

    def __init__(self, x: Array, y: Array, categorical: Array) -> None:
        self._categorical = categorical
        self._x, self._y = x, y
        gaps = x[:, None] - x
        squares = np.where(categorical, gaps != 0, gaps * gaps).reshape(-1, x.shape[1])
        spread = np.where(categorical, 1.0, np.maximum(np.ptp(x, axis=0), 1e-6))
        lengths = np.log(0.4 * spread * np.sqrt(x.shape[1]) * (1 + categorical))
        self._prior = np.array([*lengths, 0.0, _LOG_NOISE])
        self._prior_width = np.array([*np.ones(x.shape[1] + 1), _LOG_NOISE_WIDTH])
        fit = optimize.minimize(
            self._surprise,
            self._prior,
            args=(squares,),
            jac=True,
            method="L-BFGS-B",
            bounds=[*zip(lengths - 4, lengths + 5, strict=True), (-3, 5), (-12, 1)],
            options={"maxfun": _FITTING_STEPS, "ftol": 1e-4},
        )
        self._weights = np.exp(-2 * fit.x[:-2])
        self._signal, self.noise = np.exp(fit.x[-2:])
        self._condition(np.full(len(y), self.noise))

    def _surprise(self, theta: Array, squares: Array) -> tuple[float, Array]:
        """The negative log posterior of the log lengths, signal and noise, and its gradient."""
        n, weights, (signal, noise) = len(self._y), np.exp(-2 * theta[:-2]), np.exp(theta[-2:])
        correlation, slope = _matern((squares @ weights).reshape(n, n))
        factor, _ = linalg.lapack.dpotrf(signal * correlation + noise * np.eye(n), lower=True)
        root, _ = linalg.lapack.dtrtri(factor, lower=True)
        inverse = root.T @ root
        alpha = inverse @ self._y
        pull = (inverse - np.outer(alpha, alpha)) / 2
        gradient = [
            *(-2 * signal * weights * ((pull * slope).ravel() @ squares)),
            signal * np.vdot(pull, correlation),
            noise * np.trace(pull),
        ]
        z = (theta - self._prior) / self._prior_width
        value = self._y @ alpha / 2 + np.log(np.diag(factor)).sum() + z @ z / 2
        return value, gradient + z / self._prior_width

    def _covariance(self, a: Array, b: Array) -> Array:
        scale = np.sqrt(self._weights) * ~self._categorical
        p, q = (a - self._x[0]) * scale, (b - self._x[0]) * scale
        squared = (p * p).sum(axis=1)[:, None] + (q * q).sum(axis=1) - 2 * p @ q.T
        for axis in np.flatnonzero(self._categorical):
            squared += self._weights[axis] * (a[:, axis, None] != b[:, axis])
        return self._signal * _matern(squared)[0]

    def _condition(self, noise: Array) -> None:
        covariance = self._covariance(self._x, self._x) + np.diag(noise + 1e-9 * self._signal)
        self._root: Any = linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
        self._alpha = self._root.T @ (self._root @ self._y)

    def expect(self, x: Array) -> None:
        """Take trials in flight at ``x`` to end as predicted, so that others look elsewhere."""
        noise = np.repeat([self.noise, 1e-6], [len(self._y), len(x)])
        self._y = np.concatenate([self._y, self.predict(x)[0]])
        self._x = np.vstack([self._x, x])
        self._condition(noise)

    def predict(self, x: Array) -> tuple[Array, Array]:
        covariance = self._covariance(x, self._x)
        explained = covariance @ self._root.T
        variance = self._signal - np.einsum("ij,ij->i", explained, explained)
        return covariance @ self._alpha, np.sqrt(np.maximum(variance, 1e-12))


def log_expected_improvement(mean: Array, deviation: Array, best: float) -> Array:
    z = np.maximum((best - mean) / deviation, -1e4)
    density = -z * z / 2 - np.log(2 * np.pi) / 2
    # Far below the best, the two terms cancel, and their known limit takes over.
    exact = np.maximum(z * special.ndtr(z) + np.exp(density), 1e-300)
    return np.log(deviation) + np.where(z > -6, np.log(exact), density - np.log1p(z * z))
