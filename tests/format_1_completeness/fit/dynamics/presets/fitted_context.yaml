# format_version: 1
observation: {reporting: 0.3, dispersion: 0.007284372974795426}
fitted_start: [0.9997894791016618, 0.0002105208983382084, 0.0]
