"""An experiment's definition, and submitting, watching and deleting one."""
