"""What a fidelity level shares with lower ones, by Bayesian comparison and averaging of hypotheses."""
