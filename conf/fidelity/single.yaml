# Simulated lower levels, lowest first. Files give theirs in `dataset.low`.
{}
