"""The LightningModules, the discovery callback and W&B."""
