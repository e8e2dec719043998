"""The rugged problems with known optima, as overrides. Five are presets of the gallery."""

SIR = ["experiment=season", "inputs=null", "dynamics.parameters.nu=0"]
EQUATIONS = ["dynamics=equations", "cost=formula", "policy=mpc", "dynamics.on_simplex=false", "dynamics.method=rk4"]
PROBLEMS = {
    "fishery": (["experiment=fishery"], -1.95413),
    "wolbachia": (["experiment=wolbachia"], 0.38472),
    "wolbachia until": (
        [
            "experiment=wolbachia",
            "cost.running=release + 0.02",
            "cost.terminal=carriers < 0.9",
            "cost.until=carriers >= 0.9",
        ],
        0.6925,
    ),
    "hares": (
        [
            *EQUATIONS,
            "dynamics.states={H:24.7,L:8.6}",
            "dynamics.controls={u:[0,0.5]}",
            "dynamics.derivatives.H=(0.481199 - 0.0248318 * L - u) * H",
            "dynamics.derivatives.L=(0.0275330 * H - 0.926019) * L",
            "dynamics.substeps=10",
            "cost.running='10 * max(5 - L, 0)^2 - u * H'",
            "cost.discount=0.95",
            "horizon=20",
        ],
        -148.471,
    ),
    "tiers": (["experiment=tiers"], 112),
    "tiers with a dwell": (["experiment=tiers", "limits.dwell=3"], 133),
    "tiers with a smooth cost": (
        [*SIR, "limits.levels.lockdown=[0,0.25,0.5,0.75]", "limits.hold=7", "horizon=98"],
        28.14887,
    ),
    "antibiotics": (["experiment=antibiotics"], 80.3665),
    "antibiotics mixed": (["experiment=antibiotics", "limits.one_of=false"], 68.8631),
    "fishing on or off": (
        fishing := [
            *EQUATIONS,
            "dynamics.states={a:0.5,b:0.7}",
            "dynamics.controls={w:[0,1]}",
            "dynamics.derivatives.a=a - a * b - 0.4 * a * w",
            "dynamics.derivatives.b=a * b - b - 0.2 * b * w",
            "dynamics.dt=0.2",
            "cost.running=dt * ((a - 1)^2 + (b - 1)^2)",
            "horizon=60",
            "limits.levels.w=[0,1]",
        ],
        1.3862,
    ),
    "fishing by fractions": (fishing[:-1], 1.380243),
    "therapy": (["experiment=therapy"], -242),
    "therapy on or off": (["experiment=therapy", "limits.levels.dose=[0,1]"], -197),
}
