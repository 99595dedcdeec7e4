"""A fitted law as equations in the user's names and units, and as a function."""
