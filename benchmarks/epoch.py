"""Seconds per epoch on one core: the compiled trainer, ``model.fit`` and PyTorch's ``nn.LSTM``.

8,192 windows of 6 features in batches of 64, with Adam. ``seq2seq`` forecasts 23 quantiles of 24
leads. PyTorch is left out if it is not installed.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import importlib.util
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

WINDOWS, FEATURES, BATCH = 8192, 6, 64
SHAPES = [(24, [32]), (5, [34, 48]), (48, [64, 64])]
SEQ2SEQ_LOOKBACK, SEQ2SEQ_LEADS, SEQ2SEQ_UNITS = 6, 24, (12, 24, 48)


def median_seconds(work: Callable[[], Any], runs: int = 3) -> float:
    """The first call, which compiles, is not counted."""
    seconds = []
    for _ in range(runs + 1):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])


def matrix_rate() -> float:
    """GFLOP/s of a large float32 product."""
    a = np.ones((2048, 2048), np.float32)
    return 2 * 2048**3 / median_seconds(lambda: a @ a, 5) / 1e9


def lstm_gflop(lookback: int, units: list[int]) -> float:
    """Three products for each layer, less the gradient of the data, which is not needed."""
    widths = zip([FEATURES, *units], units, strict=False)
    products = sum(3 * (inputs + own) * own for inputs, own in widths) - FEATURES * units[0]
    return 8 * products * lookback * WINDOWS / 1e9


def ours(network: str, lookback: int, units: list[int], engine: str) -> float:
    import pandas as pd

    from windtune.data.config import DataConfig
    from windtune.data.loading import load
    from windtune.models.features.windows import windows_of
    from windtune.models.learners import LEARNERS
    from windtune.models.training import keras_engine
    from windtune.models.training.trainer import Trainer, TrainingSet

    noise = np.random.default_rng(0).normal(size=(2 * WINDOWS, FEATURES - 2))  # and two derived
    frame = pd.DataFrame(noise, pd.date_range("2020", periods=len(noise), freq="h"), list("abcd"))
    horizon = SEQ2SEQ_LEADS if network == "seq2seq" else 1
    data = load(DataConfig(target="a", horizon=horizon, calendar=[]), frame)
    settings = {"lookback": lookback, "batch_size": BATCH, "dropout": 0.0, "learning_rate": 1e-3}
    settings |= {f"units_{n + 1}": width for n, width in enumerate(units)}
    settings |= {"layers": len(units), "epochs": 1, "path": "none", "lead": False}
    cases = data.split.train[:WINDOWS]
    started = LEARNERS[network].fit(
        data.panel, cases[:BATCH], settings | {"engine": "keras" if engine == "xla" else "auto"}
    )
    blueprint, windows = started.blueprint, windows_of(started.features, data.panel)
    y = data.panel.truth(cases)
    if engine == "fit":
        model, x = blueprint.build(), windows.gather(cases, lookback)
        model.compile("adam", "mse")
        return median_seconds(lambda: model.fit(x, y, batch_size=BATCH, verbose=0))
    training_set = TrainingSet(
        cases=cases,
        truth=y,
        low=np.full_like(y, -np.inf),
        high=np.full_like(y, np.inf),
        per_epoch=WINDOWS,
        noisy=np.zeros(windows.width, bool),
    )
    keras_engine._WORK_THAT_REPAYS_XLA = 0  # compiling is not timed
    trainer = Trainer(blueprint, windows, training_set, zero_head=False)
    return median_seconds(trainer.run_epoch)


def pytorch(lookback: int, units: list[int]) -> float:
    import torch

    torch.set_num_threads(1)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    sizes = zip([FEATURES, *units], units, strict=False)
    layers = [torch.nn.LSTM(inputs, own, batch_first=True) for inputs, own in sizes]
    head = torch.nn.Linear(units[-1], 1)
    optimizer = torch.optim.Adam(torch.nn.ModuleList([*layers, head]).to(device).parameters())
    x, y = torch.randn(WINDOWS, lookback, FEATURES).to(device), torch.randn(WINDOWS, 1).to(device)

    def epoch() -> float:
        for batch in torch.randperm(WINDOWS).split(BATCH):
            h = x[batch]
            for layer in layers:
                h = layer(h)[0]
            loss = torch.nn.functional.mse_loss(head(h[:, -1]), y[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return loss.item()

    return median_seconds(epoch)


def pytorch_seq2seq(units: int) -> float:
    """The same layers, loss and optimiser as windtune's, on stored windows."""
    import torch
    from torch import nn

    from windtune.models.networks.blueprint import QUANTILE_STEPS
    from windtune.models.quantiles import ANCHORS

    torch.set_num_threads(1)
    leads, wide = SEQ2SEQ_LEADS, 2 * units
    step, lead = nn.Linear(FEATURES, wide), nn.Linear(2 * wide, wide)
    origin, head = nn.Linear(wide, wide, bias=False), nn.Linear(wide, len(ANCHORS))
    forward, backward = (nn.LSTM(wide, units, batch_first=True) for _ in range(2))
    weights = list(nn.ModuleList([step, lead, origin, head, forward, backward]).parameters())
    optimizer = torch.optim.AdamW(weights, fused=True)
    levels, steps = torch.tensor(ANCHORS).float(), torch.tensor(QUANTILE_STEPS).float()
    x, y = torch.randn(WINDOWS, SEQ2SEQ_LOOKBACK + leads, FEATURES), torch.randn(WINDOWS, leads, 1)

    def epoch() -> float:
        for batch in torch.randperm(WINDOWS).split(BATCH):
            h = step(x[batch]).relu()
            at_leads = h[:, -leads:]
            both = [forward(h)[0][:, -leads:], backward(at_leads.flip(1))[0].flip(1), at_leads]
            out = head((lead(torch.cat(both, 2)) + origin(h[:, -leads - 1])[:, None]).relu())
            miss = y[batch] - out[..., :1] - nn.functional.softplus(out[..., 1:]) @ steps
            loss = (miss * (levels - (miss < 0).float())).mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(weights, 1.0)
            optimizer.step()
        return loss.item()

    return median_seconds(epoch)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rate = matrix_rate()
    print(f"Matrix product: {rate:.0f} GFLOP/s")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        for lookback, units in SHAPES:
            times = {e: ours("lstm", lookback, units, e) for e in ("ours", "xla", "fit")}
            if importlib.util.find_spec("torch"):
                times["pytorch"] = apart.submit(pytorch, lookback, units).result()
            share = lstm_gflop(lookback, units) / times["ours"] / rate
            cells = ", ".join(f"{name} {seconds:.3f} s" for name, seconds in times.items())
            print(f"lstm {lookback} {units}: {cells}; {share:.0%} of the matrix rate", flush=True)
        for width in SEQ2SEQ_UNITS:
            times = {e: ours("seq2seq", SEQ2SEQ_LOOKBACK, [width], e) for e in ("ours", "xla")}
            if importlib.util.find_spec("torch"):
                times["pytorch"] = apart.submit(pytorch_seq2seq, width).result()
            print(f"seq2seq {width}:", ", ".join(f"{n} {s:.3f} s" for n, s in times.items()))
    for network, units in (("attention-lstm", [32, 32]), ("mlstm", [32])):
        compiled, fit = (ours(network, 12, units, engine) for engine in ("ours", "fit"))
        print(
            f"{network} 12 {units}: {compiled:.3f} s, fit {fit:.3f} s, {fit / compiled:.1f} times"
        )


if __name__ == "__main__":
    main()
