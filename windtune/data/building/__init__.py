"""From the tables that were read to a panel."""
