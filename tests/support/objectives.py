"""Objectives for worker processes. They tell of what they do in files in the working folder."""

import ctypes
import os
import time
from pathlib import Path


def quick(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + trial.suggest_int("n", 0, 3)


def are_whole(trials):
    """Whether each complete row of `windtune.trials` has the settings that give its value."""
    done = trials.query("state == 'complete'")
    return bool(((done["param_x"] - 1) ** 2 + done["param_n"] - done["value"]).abs().lt(1e-9).all())


def sleepy(trial):
    value = quick(trial)
    time.sleep(float(os.environ.get("NAP", 0.2)))
    return value


def paced(trial):
    """Sleeps for as many seconds as its experiment's name begins with."""
    value = quick(trial)
    time.sleep(float(trial.study.study_name.split()[0]))
    return value


def gated(trial):
    """Logs its start, and returns only when the file ``open`` exists."""
    value = quick(trial)
    with Path("starts").open("a") as log:
        print(os.getpid(), trial.number, trial.params["x"], file=log)
    while not Path("open").exists():
        time.sleep(0.02)
    trial.set_user_attr("pid", os.getpid())
    return value


def curious(trial):
    """Reads its study and writes to it, once the file ``open`` exists."""
    value = gated(trial)
    Path("reading").touch()
    trial.study.set_user_attr("seen", [trial.study.user_attrs["sampler"], len(trial.study.trials)])
    return value


def fragile(trial):
    """Fails on a machine whose ``CARD`` is bad.

    A sound machine takes its time, until the file ``open`` exists.
    """
    value, card = quick(trial), os.environ.get("CARD", "sound")
    Path(card).touch()
    if card == "crashing":
        os._exit(3)
    if card == "bad":
        raise RuntimeError("The GPU is out of memory.")
    while not Path("open").exists():
        time.sleep(0.02)
    time.sleep(float(os.environ.get("NAP", 0)))
    return value


def faulty(trial):
    value = quick(trial)
    if trial.number == 1:
        ctypes.string_at(0)
    if trial.number == 2:
        time.sleep(600)
    if trial.number == 3:
        os.kill(os.getpid(), 9)  # as the kernel does when memory runs out
    if trial.number == 4:
        bytearray(1 << 60)
    return float("nan") if trial.number == 5 else value


def broken(trial):
    if Path("mended").exists():
        return quick(trial)
    raise KeyError(f"no such sensor in trial {trial.number}")


def varied(trial):
    import optuna

    print("noise that is no result")
    trial.suggest_categorical(
        "<script>window.hacked=1</script>", ["=1+1", "'; DROP TABLE trials;--"]
    )
    trial.suggest_categorical("size", [16, 1e-05, None, True, "nano", [8, 8]])
    trial.set_user_attr("metrics", {"mae": trial.number / 2, "note": "text", "r": float("nan")})
    value = quick(trial)
    trial.report(value, 1)
    if trial.number % 5 == 3:
        raise optuna.TrialPruned
    if trial.number == 4:
        raise ValueError("<img src=x onerror='window.hacked=1'>")
    return value


_hoard = []


def leaky(trial):
    _hoard.append(b"x" * (300 << 20))
    trial.set_user_attr("metrics", {"hoard": len(_hoard)})
    return quick(trial)


def content(trial):
    if trial.number == 2:
        trial.study.stop()
    return quick(trial)
