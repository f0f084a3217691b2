"""Experiments in a shared database, and the workers that carry them out."""
