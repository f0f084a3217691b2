"""All that `windtune.predict` needs, and nothing that trains."""
