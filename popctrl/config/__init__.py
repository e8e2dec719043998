"""Turns command-line overrides into typed settings, and settings into checked components."""
