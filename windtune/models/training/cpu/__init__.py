"""Trains the LSTM networks on a processor, without TensorFlow's cost for each operation.

It computes what their Keras models do, on the same weights, and the tests hold it to that. One
compiled loop serves every width and lookback, so a trial has no set-up.
"""
