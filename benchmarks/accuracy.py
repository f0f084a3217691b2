"""A default run of 40 trials against tuned ridge and boosted trees, on ten public tasks."""

import statistics
import time

import windtune
from benchmarks.common import arguments, places
from benchmarks.tasks import tasks


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="*", help="some of the tasks, in this order")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    every = tasks(args.data.absolute())
    shown = "forecaster", "network", "first_trial", "gradient_boosting", "ridge", "persistence"
    print("task", *shown, "gain", "coverage", "seconds", sep=" | ")
    gains, search_gains, level = {}, [], 0
    for name in args.tasks or every:
        start = time.perf_counter()
        result = windtune.run(data=every[name], workers=args.workers, **places(args.out, name))
        rmse = {m: scores["rmse"] for m, scores in (result["test"] | result["controls"]).items()}
        rival = min(rmse["ridge"], rmse["gradient_boosting"])
        gains[name] = 1 - rmse["forecaster"] / rival
        search_gains.append(1 - rmse["network"] / rmse["first_trial"])
        level += rmse["network"] <= rival
        cells = [name, *(f"{rmse[model]:.4g}" for model in shown), f"{gains[name]:.1%}"]
        cells.append(f"{result['test']['forecaster']['coverage']:.1%}")
        print(*cells, f"{time.perf_counter() - start:.0f}", sep=" | ", flush=True)
    print(f"the best network is level with the better rival, or better, on {level} of {len(gains)}")
    print(f"its mean gain over the first trial: {statistics.mean(search_gains):.1%}")
    with_weather = [gain for name, gain in gains.items() if "known_ahead" in every[name]]
    for title, values in (("all tasks", list(gains.values())), ("with weather", with_weather)):
        if values:
            print(f"{title}: mean gain {statistics.mean(values):.1%}, least {min(values):.1%}")


if __name__ == "__main__":
    main()
