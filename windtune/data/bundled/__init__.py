"""The turbine that ships with windtune; README.md beside this file has its credit."""
