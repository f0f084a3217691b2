"""Tells failures that the settings cause from stray ones, such as a lost connection."""

import numpy as np
from scipy import special

from windtune.sampler._gp import GaussianProcess
from windtune.sampler._space import Array

# The prior of the noise, which stands for stray failures: a median variance of 0.37, as when a
# tenth of all trials fail at random, and a width that allows from almost none to a half.
_LOG_NOISE = -1.0, 1.0
# The standard deviations by which a place must look failing before a failure there counts as a bad
# result. With less, two stray failures side by side can keep the search from the optimum for good.
_EVIDENCE = 2.0


class FailureModel:
    """A Gaussian process that is above 0 where trials fail, and below 0 where they succeed.

    A failure among successes is explained as noise. Several failures close together are not.

    Args:
        x: The finished trials' points.
        failed: Which of them failed.
        categorical: The axes that have no order.

    Attributes:
        stray: Which trials failed in a place that does not seem to be the cause.
    """

    def __init__(self, x: Array, failed: Array, categorical: Array) -> None:
        labels = np.where(failed, 1.0, -1.0)
        self._model = GaussianProcess(x, labels, categorical, log_noise=_LOG_NOISE)
        mean, deviation = self._model.predict(x)
        self.stray = failed & (mean < _EVIDENCE * deviation)

    def log_chance_of_success(self, x: Array) -> Array:
        """For each row, the log of the chance that it lies outside the failing regions."""
        mean, deviation = self._model.predict(x)
        return special.log_ndtr(-mean / deviation)
