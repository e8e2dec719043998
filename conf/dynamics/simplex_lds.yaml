# The linear system on the simplex. A matrix is a list of rows, a file, or random.
_target_: popctrl.SimplexLDS
A: [[0.8, 0.1, 0.05], [0.15, 0.7, 0.15], [0.05, 0.2, 0.8]]  # the transitions of those whom the control does not reach, as rows, a file or `random`; each column sums to 1
B: [[0.9, 0.05, 0.1], [0.05, 0.9, 0.1], [0.05, 0.05, 0.8]]  # where each control sends those whom it reaches, given like A; a column for each of the controls `u1`, `u2`..., so it need not be square; each column sums to 1
min_strength: 0.3  # the least share of the population that the controls reach together
max_strength: 0.3  # the greatest such share
size: 3  # the number of states of a matrix that is given as `random`
seed: 0  # the seed of a matrix that is given as `random`
names: null  # the names of the states
