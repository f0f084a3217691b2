"""How promising a point is: its expected improvement, times its chance of a feasible result."""

import numpy as np
from scipy import special

from windtune.sampler._gp import GaussianProcess, log_expected_improvement
from windtune.sampler._history import History
from windtune.sampler._outcome import COMPLETE, FAILED
from windtune.sampler._space import Array
from windtune.sampler._targets import targets

# These two bound the time of a proposal.
_MAX_TRIALS = 80
_MAX_IN_FLIGHT = 64
# The prior mean, in standard deviations of the trials' values.
_BOWL = 0.25  # people put a range around the values that they expect to be good
# The prior deviations of the bowl's depth and of each parameter's slope, which the trials then
# determine. With a fixed bowl, the search is slow to reach an optimum that lies on the bounds.
_BOWL_DEVIATION = 0.7
_SLOPE_DEVIATION = 1.0
# The prior of the noise, which stands for stray failures: a median variance of 0.37, as when a
# tenth of all trials fail at random, and a width that allows from almost none to a half.
_LOG_NOISE = -1.0, 1.0
# The standard deviations by which a place must look failing before a failure there counts as a bad
# result. With less, two stray failures side by side can keep the search from the optimum for good.
_EVIDENCE = 2.0


class FailureModel:
    """Tells failures that the settings cause from stray ones, such as a lost connection.

    It is a Gaussian process that is above 0 where trials fail, and below 0 where they succeed.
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


class Acquisition:
    """Scores points by Gaussian processes of the objective, of each constraint and of failures.

    Args:
        past: A history in which at least one trial has finished.
        rng: Draws the weights of several objectives.

    Attributes:
        leaders: The points of the finished trials, those that the model believes best first.
    """

    def __init__(self, past: History, rng: np.random.Generator) -> None:
        self._space = past.space
        rows = _modelled_rows(past, rng)
        x = past.space.snap(past.x[rows])
        failed = past.status[rows] == FAILED
        self._failures = None
        if failed.any() and not failed.all():
            self._failures = FailureModel(x, failed, past.space.categorical)
            rows = rows[~self._failures.stray]
            x = x[~self._failures.stray]
        residuals = targets(past, rows, rng) - self._prior_mean(x)
        self._model = GaussianProcess(x, residuals, past.space.categorical, trends=self._trends)
        self._constraints = _constraint_models(past, rows)
        believed, _ = self._predict(x)
        violation = past.violation[rows]
        self.leaders = x[np.lexsort((believed, violation))]
        # The lowest value seen may be luck, so the model's own estimate is the one to beat.
        self._best = believed[violation == 0].min(initial=np.inf)
        running = past.space.snap(past.x[~past.finished][-_MAX_IN_FLIGHT:])
        if len(running):
            feasible = self._log_feasibility(running) > np.log(0.5)
            self._best = self._predict(running)[0][feasible].min(initial=self._best)
            self._model.expect(running)

    def __call__(self, points: Array) -> Array:
        """The log of each row's promise. Until some trial is feasible, only feasibility counts."""
        x = self._space.snap(points)
        if self._best == np.inf:
            return self._log_feasibility(x)
        return self._log_feasibility(x) + log_expected_improvement(*self._predict(x), self._best)

    def _bowl(self, x: Array) -> Array:
        """Higher towards the ends of the numeric ranges, with a mean of 0 over the cube."""
        off_centre = (2 * x[:, ~self._space.categorical] - 1) ** 2 - 1 / 3
        return off_centre.sum(axis=1) / np.sqrt(x.shape[1])

    def _prior_mean(self, x: Array) -> Array:
        return _BOWL * self._bowl(x)

    def _trends(self, x: Array) -> Array:
        slopes = (2 * x[:, ~self._space.categorical] - 1) / np.sqrt(x.shape[1])
        return np.column_stack([_BOWL_DEVIATION * self._bowl(x), _SLOPE_DEVIATION * slopes])

    def _predict(self, x: Array) -> tuple[Array, Array]:
        mean, deviation = self._model.predict(x)
        return mean + self._prior_mean(x), deviation

    def _log_feasibility(self, x: Array) -> Array:
        total = self._failures.log_chance_of_success(x) if self._failures else np.zeros(len(x))
        for model in self._constraints:
            mean, deviation = model.predict(x)
            total += special.log_ndtr(-mean / deviation)
        return total


def _modelled_rows(past: History, rng: np.random.Generator) -> Array:
    """The finished trials, or those nearest to the best. A front has many, so one is drawn."""
    rows = past.ranked()
    if len(rows) <= _MAX_TRIALS:
        return rows
    centre = past.best
    if past.values.shape[1] > 1:
        depth = np.floor(past.cost[rows])  # the number of each one's front
        centre = past.x[rng.choice(rows[depth == depth[0]])]
    nearest = np.argsort(((past.x[rows] - centre) ** 2).sum(axis=1), kind="stable")
    return rows[nearest[:_MAX_TRIALS]]


def _constraint_models(past: History, rows: Array) -> list[GaussianProcess]:
    """One for each constraint that some trial broke. Above 0 is broken, also after scaling."""
    reported = [past.outcomes[row].constraints for row in rows]
    models = []
    for name in sorted({name for own in reported for name in own if not own[name] <= 0}):
        known = np.array([name in own for own in reported]) | (past.status[rows] == COMPLETE)
        values = np.array([own.get(name, 0.0) for own in reported])[known]
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        typical = np.median(sizes) if len(sizes) else 1.0
        largest = sizes.max() if len(sizes) else 1.0
        values = np.nan_to_num(values, nan=largest, posinf=largest, neginf=-largest)
        # A constraint that is 0 wherever it holds would look like a toss-up there.
        scaled = np.arcsinh(np.where(values == 0, -typical, values) / typical)
        x = past.space.snap(past.x[rows[known]])
        models.append(GaussianProcess(x, scaled, past.space.categorical))
    return models
