"""How the states are measured: noise, sensors, and what data sets of different accuracy have in common."""
