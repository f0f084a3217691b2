"""A small LSTM's training, as a program of its own: a bad GPU or build can crash a process.

With the argument ``GPU`` or ``CPU``, it exits with 0 if it learns on that kind of device.
"""

import sys

import numpy as np

_STEPS = 30  # enough to halve the loss on this task


def main(device: str) -> None:
    import keras
    import tensorflow as tf

    if not tf.config.list_physical_devices(device):
        sys.exit(f"TensorFlow finds no {device}.")
    keras.utils.set_random_seed(0)
    windows = np.random.default_rng(0).normal(size=(64, 4, 1)).astype(np.float32)
    with tf.device(f"/{device}:0"):
        model = keras.Sequential([keras.layers.LSTM(8), keras.layers.Dense(1)])
        model.compile(keras.optimizers.Adam(0.03), "mse")
        losses = [model.train_on_batch(windows, windows[:, -1]) for _ in range(_STEPS)]
    if not losses[-1] < losses[0] / 2:
        sys.exit(f"The network did not learn: its loss went from {losses[0]} to {losses[-1]}.")


if __name__ == "__main__":
    main(sys.argv[1])
