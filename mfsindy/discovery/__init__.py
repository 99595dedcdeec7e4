"""From derivatives and observations to equations: arrays in, arrays out."""
