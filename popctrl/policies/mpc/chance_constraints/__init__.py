"""Chance constraints (`limits.risk`), by constraint tightening: a plan aims under each ceiling by a back-off."""
