# Dynamic programming: the least expected cost on a grid, for up to three free states. Needs no settings.
_target_: popctrl.DynamicProgramming
_recursive_: false  # it builds the cost within it, as that needs the dynamics
nominal_cost: ${cost}
disturbance: ${disturbance}  # it reads only the law of the shocks
population: ${population}
resolution: 1.0  # multiplies the nodes on each axis
ranges: null  # null: it finds them. Or, off the simplex, such as {stock: [0, 3]}
