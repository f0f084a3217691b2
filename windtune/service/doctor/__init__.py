"""The checks of `windtune.doctor`."""
