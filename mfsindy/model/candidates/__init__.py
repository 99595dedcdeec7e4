"""The library of candidate terms, and how it is built and extended."""
