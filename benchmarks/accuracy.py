"""The default forecaster, after 40 trials, against ridge and boosted trees on ten public tasks."""

import statistics

import windtune
from benchmarks.common import arguments, places
from benchmarks.tasks import tasks


def main() -> None:
    args = arguments(__doc__).parse_args()
    print(
        "task | forecaster | network | persistence | our best baseline | reference | "
        "gain | coverage"
    )
    gains = []
    for name, (data, reference) in tasks(args.data.absolute()).items():
        test = windtune.run(data=data, **places(args.out, name))["test"]
        rmse = {model: scores["rmse"] for model, scores in test.items()}
        gains.append(1 - rmse["forecaster"] / reference)
        errors = [rmse[model] for model in ("forecaster", "network", "persistence")]
        errors += [min(rmse["ridge"], rmse["gradient_boosting"]), reference]
        cells = [name, *(f"{error:.4g}" for error in errors), f"{gains[-1]:.1%}"]
        print(*cells, f"{test['forecaster']['coverage']:.1%}", sep=" | ", flush=True)
    print(f"mean gain {statistics.mean(gains):.1%}, least {min(gains):.1%}")


if __name__ == "__main__":
    main()
