"""What can be wrong with data that was read without a fault."""
