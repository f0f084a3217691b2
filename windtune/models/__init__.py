"""Keras networks, their trainer and the baselines. Importing this package loads no TensorFlow."""
