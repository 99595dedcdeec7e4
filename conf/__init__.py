"""The Hydra config groups, installed as `mfsindy.conf`."""
