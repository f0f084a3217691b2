"""Who works on what: claims, leases, retries and the final fit's queue."""
