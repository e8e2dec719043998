"""The shocks that a policy cannot foresee."""
