"""How the states are measured: noise, sensors, and what fidelity levels have in common."""
