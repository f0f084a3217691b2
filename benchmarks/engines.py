"""A whole default search on the bundled turbine, with the CPU accelerator and with Keras alone."""

import argparse
import resource
import tempfile

import windtune
from benchmarks.speed import run_module


def _processor_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flags", nargs="*", help="for windtune run, after --")
    flags, spent = parser.parse_args().flags, {}
    for engine in ("auto", "keras"):
        words = "run", windtune.bundled_turbine(), "--target", "power", *flags
        with tempfile.TemporaryDirectory() as folder:
            before = _processor_seconds()
            seconds, _ = run_module(folder, "windtune", *words, f"--set=training.engine={engine}")
        spent[engine] = _processor_seconds() - before
        print(f"{engine}: {seconds:.0f} s, and {spent[engine]:.0f} processor seconds", flush=True)
    print(f"The accelerator gains {spent['keras'] / spent['auto']:.1f} times in processor time")


if __name__ == "__main__":
    main()
