"""Reads and writes the files of a run folder.

`folder` claims a folder, and `lock` keeps other processes out of it. Every file is written atomically, by `files`, and
carries the version in `formats`.

- `configs` has `config.yaml`, and the fingerprint that tells one job from another.
- `summary` has `summary.json`, with the types of `results`. `draws` gives its totals replicate by replicate.
- `run` has the trajectories, and opens a whole folder. Other CSV files are `sheets`.
- `checkpoint`, `fitted` and `benchmark` each have the file of their name.

The digests of a plugin's code (`plugin_code`) go into the summary and not into the fingerprint, so that a job's folder
keeps its name after the plugin is edited.
"""
