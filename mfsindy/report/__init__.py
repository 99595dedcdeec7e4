"""Figures, the HTML report and the tables of sweeps, drawn from results."""
