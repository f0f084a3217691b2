"""Trains networks of common layers on a processor, without TensorFlow's cost for each operation.

It is an accelerator: before each training it compares itself with the Keras model, and steps aside
if they differ. One compiled loop serves every width and lookback, so a trial compiles nothing.
"""

import numba

compiled = numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", nogil=True)
"""Turns a plain loop over arrays into machine code. That takes seconds, so Numba keeps it."""
