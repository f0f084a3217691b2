"""Trainings that were recorded once, so that samplers can be compared over a hundred repeats."""
