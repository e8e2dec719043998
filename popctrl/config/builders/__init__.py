"""Builds the components and the work of a job from its settings. Importing these modules loads torch.

`work` has a builder for each kind of job. That of a run is in `experiment`, and all take their parts from `components`.
`fitted_model` writes the config that a fit leaves behind.

`unused_keys` warns of each key that was set and has no effect, which may depend on the `policy_needs`.
`followed_inputs` warns of an input that a user's model follows only in part.
`baseline_notes` says where a baseline shares settings with the main policy.
"""
