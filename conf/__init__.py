"""The Hydra configs, shipped as `popctrl.conf`."""
