"""The library, or list of terms that the equations may be made of, and how it is built and extended."""
