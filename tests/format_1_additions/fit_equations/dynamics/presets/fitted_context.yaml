# format_version: 1
inputs: {beta: beta * (1 + 0.3 * cos(2 * pi * time / 365)), nu: nu * (time >= 100)}
observation: {reporting: 0.3, dispersion: 0.051021110469384276}
fitted_start: [0.9999107635798099, 8.923642019010203e-05, 0.0]
