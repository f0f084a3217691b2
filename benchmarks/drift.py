"""What following drift gains, on the periods before each task's test period.

The usual trees learn from the first half of those rows, and forecast the second half with and
without the correction.
"""

import numpy as np

from benchmarks.common import arguments
from benchmarks.tasks import tasks
from windtune.data.config import DataConfig
from windtune.data.loading import load
from windtune.forecaster.serving.intervals import Intervals
from windtune.models.learners import LEARNERS

_TASKS = ("horns-rev", "cnr", "gefcom2012-2010", "gefcom2014-2012", "haute-borne", "farm2-power")


def main() -> None:
    tables = tasks(arguments(__doc__).parse_args().data)
    for name in _TASKS:
        data = load(DataConfig.parse(tables[name]))
        panel, end = data.panel, data.starts[1]
        every = panel.scorable(panel.complete_cases)
        train, cases = every.within(0, end // 2), panel.at_issue_times(every.within(end // 2, end))
        path = "none" if panel.plan.config.issue_at else "last"
        trees = LEARNERS["gradient_boosting"].fit(panel, train, {"path": path})
        plain = trees.predict(panel, cases)
        intervals = Intervals.fit(plain, panel, cases, trees.target, level=0.8, levels=[])
        until = int(panel.time[train.last_row])
        intervals = intervals.model_copy(update={"drift": True, "fitted_until": until})
        recent = intervals.recent(panel, cases, trees.history)
        forecast = trees.predict(panel, recent.to_forecast)
        followed = intervals.around(forecast, panel, recent, trees.target).forecast
        before, after = (
            np.sqrt(np.nanmean((each.point - panel.truth(cases)) ** 2))
            for each in (plain, followed)
        )
        print(f"{name}: RMSE {before:.4g}, and {after / before - 1:+.1%} with drift", flush=True)


if __name__ == "__main__":
    main()
