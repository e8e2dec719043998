# format_version: 1
fitted_start: [0.9209570336312193, 0.010992891815717505, 0.0680500745530634]
starts_as_fitted: true
