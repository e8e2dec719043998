"""The life of a job: a run, a fit or advice."""
