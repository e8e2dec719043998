# Dynamic programming: the least expected cost on a grid, for up to three free states. Needs no settings.
_target_: popctrl.DynamicProgramming
_recursive_: false  # it builds the cost within it, as that needs the dynamics
nominal_cost: ${cost}  # the cost, which it is told in advance
disturbance: ${disturbance}  # the shocks, of which it reads only the distribution
population: ${population}  # the number of individuals, whose randomness it averages over
resolution: 1.0  # multiplies the number of nodes on each axis of the grid
ranges: null  # off the simplex, the grid's range for each state, such as `{stock: [0, 3]}`; null: it finds them
