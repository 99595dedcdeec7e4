"""Solving a discovered law forward in time."""
