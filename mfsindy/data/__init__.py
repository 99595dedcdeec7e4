"""The observations type and the readers that fill it."""
