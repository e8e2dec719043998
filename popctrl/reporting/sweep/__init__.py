"""The tables, the figures and the report that compare the jobs of a sweep.

A summary holds the total of each replicate. `storage.draws` makes a sample of those, which maps each seed and replicate
to a number. All the statistics are in `core.intervals`: a sample's mean, the pairing of two samples, and a slope.

1. `rows` reads the jobs, and `varied_keys` finds the keys in which they differ.
2. `groups` joins the jobs that differ only in their draws.
3. `means`, `differences` and `slopes` each make one table of the groups, and `footnotes` adds the jobs' warnings. A
   sweep of advice also has the table of `advice`. Where the jobs are places, that table stands alone.
4. `analysis` holds all those. `report` writes them to files, with the `figures` and with `bands` for TensorBoard, and
   `frames` gives them as DataFrames.

A config key that changes only how the policy chooses, or what it is told, must be listed in `differences`. Otherwise
jobs that differ in it are not paired.
"""
