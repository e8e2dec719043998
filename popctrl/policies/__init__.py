"""Rules that choose the control."""
