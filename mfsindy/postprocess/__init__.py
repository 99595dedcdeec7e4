"""The result and what is done with it: saving, simulating, plots and the report."""
