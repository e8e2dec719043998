"""From overrides to typed objects. Only this package knows Hydra."""
