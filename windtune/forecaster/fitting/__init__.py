"""From the best trials to a tested blend, and fitting that blend again to newer data."""
