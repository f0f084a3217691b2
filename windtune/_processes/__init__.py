"""Starts the processes that train, and finds out how many of them a machine can run."""
