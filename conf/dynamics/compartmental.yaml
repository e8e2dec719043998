# Named compartments and flows, in YAML alone; as it stands, the SIR model.
_target_: popctrl.Compartmental
compartments: [S, I, R]  # the names of the compartments
controls: [prevention, contact]  # a list of names that share one unit of effort, or a range `[low, high]` for each dial
parameters: {beta: 0.5, theta: 0.03, xi: 0.005}  # named numbers, which `fit` can estimate and `inputs` can vary
flows:  # each has `from`, `to` and `rate`, and may have `contact`, `scaled_by` and `reduced_by`
  - {from: S, to: I, rate: beta, contact: I, scaled_by: contact}
  - {from: I, to: R, rate: theta}
  - {from: R, to: S, rate: xi}
initial: {S: 0.9, I: 0.1}  # each compartment's share at the start
substeps: 1  # the number of equal parts that a step is split into
contacts: null  # a matrix of contacts in a step between groups, which splits each compartment into those groups
group_sizes: null  # the size of each group, as a list or a table
group_width: null  # the years in an age band, to bin a table of sizes by single years
# by_group: [contact]  # the controls that have a value for each group
# definitions: {ill: I}  # names for formulas that recur
