# The linear system on the simplex. A matrix is a list of rows, a file, or random.
_target_: popctrl.SimplexLDS
A: [[0.8, 0.1, 0.05], [0.15, 0.7, 0.15], [0.05, 0.2, 0.8]]
B: [[0.9, 0.05, 0.1], [0.05, 0.9, 0.1], [0.05, 0.05, 0.8]]
min_strength: 0.3
max_strength: 0.3
size: 3  # of a random matrix
seed: 0  # of a random matrix
names: null
