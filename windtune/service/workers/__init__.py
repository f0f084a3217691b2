"""The supervisor, its worker processes and their devices, and running a trial or a job."""
