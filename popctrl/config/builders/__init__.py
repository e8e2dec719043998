"""Builds the components and the work of a job from its settings. Importing these modules loads torch."""
