"""Under each verb, every public key changes what the job leaves, is refused, or is named in a warning.

A warning must also be true: the job then leaves what it leaves without the key.
"""

import hashlib
import itertools
import re
from dataclasses import dataclass, fields

import pytest
from support import summary, write

from popctrl.cli.main import main
from popctrl.config.catalog import GROUPS, Catalog
from popctrl.config.settings import KEYS, SECTIONS
from popctrl.storage.configs import leaves
from popctrl.storage.summary import Origin

TABLE = "data.path=ill.csv data.columns={I:ill,R:well} data.controls={prevention:masks} data.population=50000"
COMMON = "figures=false tensorboard=false"
BASES = {
    "run": f"{COMMON} horizon=12 baselines=[] comparators=[]",
    "replay": f"{COMMON} {TABLE} disturbance=observed baselines=[] comparators=[]",
    "fit": f"fit {COMMON} {TABLE} fit.parameters=[beta]",
    "advise": f"advise {COMMON} {TABLE} horizon=8",
    "backtest": f"backtest {COMMON} {TABLE} backtest.period=2 backtest.first=4 estimator.members=40",
}
CASES = "data.columns=null data.new={I:cases}"
SHOCKS = "disturbance=uniform"
TWO_COSTS = "cost.costs=[{_target_:popctrl.InfectionCost},{_target_:popctrl.TrackingCost}]"
RIVALS = "cost.costs=[{_target_:popctrl.TrackingCost,target:[1,0,0]},{_target_:popctrl.TrackingCost,target:[0,1,0]}]"
STATES = "dynamics.states={a:0.9,b:0.1} dynamics.controls={u:[0,1]} dynamics.derivatives={a:-k*a*u,b:k*a*u}"
EQUATIONS = f"dynamics=equations {STATES} dynamics.parameters={{k:0.3}}"
WEIGHTS = "cost.linear={I:1} cost.quadratic={I:5,prevention:1} cost.absolute={R:1} cost.target={I:0.3}"
PLANNER = "policy.lookahead=2 policy.iterations=2 policy.forgetting=0.9"
RULE = "policy=rule policy.controls.prevention=k*S policy.parameters.k=0.5"
GPC = "policy.memory=2 policy.window=2 policy.rollout=loop"
EYE = "[[1,0,0],[0,1,0],[0,0,1]]"

# What is set beforehand, and the keys that are then tried.
TRIALS = [
    ("", "horizon=9 seed=3 replicates=2 population=500 initial_state=[0.8,0.1,0.1] baselines=[uniform]"),
    ("", "comparators=[constant] model.beta=0.3 inputs.beta=0.3 figures=true tensorboard=true moving_average=3"),
    ("", "checkpoint_seconds=5 threads=2 hindsight.starts=1 hindsight.memory=2 hindsight.tau=2"),
    ("", "reference_curve=ketcheson policy=uniform cost=tracking optimizer=adaptive disturbance=uniform"),
    ("", "estimator=kalman dynamics=sir_slow"),
    ("", "figure_format=pdf"),
    ("figures=true", "figure_format=pdf"),
    ("observation.reporting=0.9 policy=mpc population=900", "observation=reports"),
    (SHOCKS, "seed=3"),
    ("", "noise.beta=uniform"),
    ("noise.beta=uniform", "seed=3"),
    ("", "hidden_inputs.beta=0.3 observation.gamma=true"),
    (f"{SHOCKS} observation=reports policy=gpc_simplex", "observation.gamma=true"),
    (f"{SHOCKS} observation=reports policy=planner", "observation.gamma=true"),
    ("policy=gpc_simplex", "feedback=bandit"),
    ("figures=true", "moving_average=3"),
    ("inputs.beta=0.3", "dynamics.beta=0.4"),
    ("cost=formula cost.running=y observables.y=I", "observables.y=I+R"),
    ("policy=uniform", "model.beta=0.3 optimizer.lr=0.9 estimator.members=60"),
    ("comparators=[constant]", "hindsight.starts=1 hindsight.memory=2 hindsight.tau=2"),
    (f"{SHOCKS} comparators=[disturbance_action]", "hindsight.memory=1 hindsight.tau=2"),
    ("policy=mpc", "limits.lower.prevention=0.5 limits.upper.prevention=0.01 limits.budget=0.1 limits.margin=0.2"),
    ("policy=mpc", "limits.ceiling.I=0.01 limits.hold=3 limits.change.prevention=0.001 limits.final.I=[0.3,1]"),
    ("policy=mpc", "limits.floor.S=0.95"),
    ("policy=uniform", "limits.levels.prevention=[0,0.3,0.6] limits.one_of=true"),
    ("policy=uniform limits.one_of=true", "limits.dwell=3"),
    ("policy=mpc limits.budget=0.1", "limits.effort={contact:0.001,prevention:5}"),
    ("policy=mpc cost.c3=0 limits.ceiling.I=0.15", "limits.margin=0.3 limits.risk=0.1"),
    ("policy=uniform limits.ceiling.I=0.15", "limits.margin=0.3 limits.risk=0.1"),
    ("", "data.path=other.csv data.columns={I:ill} data.population=60000 data.controls={contact:masks}"),
    ("", "data.time=well data.start=2025-03-02 data.end=2025-03-12 data.sheet=one"),
    ("data.population=people dynamics.beta=0.01", "data.growing=true"),
    ("", "data.new={I:cases} data.cumulative={R:well} data.where={town:Alder}"),
    ("data.columns={I:Alder} data.pivot={names:town,values:ill}", "data.pivot={names:town,values:cases}"),
    ("data.path=towns.csv data.controls=null", "data.sum_over=[town]"),
    (f"data.path=gaps.csv {CASES}", "data.absent=zero"),
    ("", "data.as_of=date data.triangle=true data.line_list=true"),
    (f"data.path=versions.csv data.as_of=as_of data.controls=null {CASES}", "data.known_on=2025-03-16"),
    ("data.path=utc.csv data.start=2025-03-03", "data.time_zone=Europe/Berlin"),
    ("", "data.until=masks data.period=starting data.step=2d data.unit=per_100k data.missing=['410']"),
    ("", "data.join=[{path:other.csv,columns:{S:cases}}]"),
    ("data.path=unclear.csv data.day_first=true data.decimal=.", "data.day_first=false data.decimal=','"),
    ("data.path=weeks.csv data.weeks=iso data.start=2025-01-06", "data.weeks=mmwr"),
    (CASES, "observation.dispersion=0.3 observation.error=0.01"),
    (f"data.path=gaps.csv {CASES}", "data.period=since_last"),
    ("", "fit.parameters=[theta] fit.likelihood=poisson fit.initial_state=true fit.bounds={beta:[0.6,0.9]}"),
    ("", "fit.method=one_step fit.shock_mean=uniform data.gamma=0.01"),
    ("fit.method=one_step", "fit.shock_mean=uniform data.gamma=0.01 initial_state=[0.8,0.1,0.1] observation.error=0.1"),
    ("", "alternatives.late=[{from:2025-03-17,control:prevention}] forecasts.ahead=2"),
    ("observation=reports", "forecasts.ahead=2 forecasts.period=2 forecasts.target=beds forecasts.location=06"),
    ("observation=reports", "forecasts.reference_date=2025-03-28"),
    ("", "backtest.period=3 backtest.first=5 backtest.ahead=1"),
    ("", "observation.reporting=0.9 observation.delay=1 observation.dispersion=0.3 observation.error=0.01"),
    ("", "observation.new=[I] observation.levels=[I]"),
    ("", "observation.completeness=[0.8] observation.scale=2"),
    ("observation=reports observation.levels=[signal_I]", "observation.scale=2"),
    (f"{CASES} observation.completeness=[0.8]", "observation.revision=[0.3]"),
    ("observation=reports population=9000", "observation.reporting=0.9 observation.delay=1 observation.new=[I]"),
    ("observation=reports population=9000", "observation.dispersion=0.3 observation.error=0.01 observation.levels=[I]"),
    ("observation=reports estimator.drift=[beta]", "estimator.unknown={theta:0.5} estimator.drift=[theta]"),
    ("observation=reports estimator.drift=[beta]", "estimator.start=[0.8,0.1,0.1] estimator.drift_size=0.3"),
    ("observation=reports estimator.drift=[beta]", "estimator.noise=0.3 estimator.shocks=0.3 estimator.outliers=0.3"),
    ("observation=reports estimator.drift=[beta]", "estimator.members=60"),
    ("", "estimator.unknown={theta:0.5}"),
    ("dynamics=sir", "dynamics.beta=0.4 dynamics.theta=0.1 dynamics.xi=0.1 dynamics.substeps=2"),
    ("cost=infection", "cost.c2=0.1 cost.c3=1 cost.susceptible=R cost.infected=R cost.control=contact"),
    ("cost=hospital", "cost.c2=1 cost.c3=1 cost.y_max=0.001 cost.sigma_0=2 cost.final_size=last_step"),
    ("cost=hospital", "cost.susceptible=R cost.infected=R cost.control=contact"),
    ("cost=tracking", "cost.target=[1,0,0] cost.control_weight=1"),
    (f"cost=weighted {WEIGHTS}", "cost.linear.I=2 cost.quadratic.I=1 cost.absolute.R=2 cost.target.I=0.1"),
    ("cost=formula cost.running=k*I cost.parameters={k:1}", "cost.running=k*R cost.terminal=I cost.peak=I"),
    ("cost=formula cost.running=I", "cost.until=time>1"),
    ("cost=formula cost.running=k*I cost.parameters={k:1}", "cost.discount=0.9 cost.parameters.k=2"),
    ("cost=sum", f"{TWO_COSTS} cost.factors=[2,1]"),
    ("cost=random", f"{TWO_COSTS} cost.probabilities=[1,0] seed=3"),
    ("cost=schedule", f"{TWO_COSTS} cost.starts=[1,20]"),
    (f"cost=adversary {RIVALS} cost.against=full_prevention", "cost.against=idle cost.initial_state=[0,1,0]"),
    ("cost=adversary cost.against=uniform", TWO_COSTS),
    ("disturbance=bernoulli disturbance.probability=1", "disturbance.gamma=0.2 disturbance.w=[1,0,0]"),
    ("disturbance=bernoulli", "disturbance.probability=1"),
    ("disturbance=adversary", "disturbance.gamma=0.1 disturbance.against=no_prevention"),
    ("disturbance=adversary cost=random " + RIVALS, "disturbance.rehearsals=1"),
    ("disturbance=dirichlet", "disturbance.gamma=0.1 disturbance.concentration=3"),
    ("disturbance=impulse", "disturbance.gamma=0.1 disturbance.choices=[[0.5,0.5,0]] disturbance.step=2"),
    ("disturbance=file disturbance.path=shocks.csv", "disturbance.path=more_shocks.csv"),
    (SHOCKS, "disturbance.gamma=0.1"),
    (f"{SHOCKS} policy=gpc_simplex", GPC),
    (f"{SHOCKS} policy=planner", f"{PLANNER} policy.nominal_cost={{_target_:popctrl.TrackingCost}} optimizer.lr=0.9"),
    (f"{SHOCKS} policy=mpc", PLANNER),
    ("policy=constant", "policy.control=idle"),
    (RULE, "policy.controls.prevention=k*I policy.parameters.k=0.1 policy.draws=4"),
    (RULE, "policy.tune.k=[0,0.2] model.beta=0.3 estimator.unknown.beta=0.3"),
    (f"{RULE} policy.tune.k=[0,1] policy.draws=8 {SHOCKS}", "policy.draws=4 model.beta=0.3 estimator.unknown.beta=0.3"),
    ("policy=dp policy.resolution=0.2", "policy.resolution=0.3 policy.population=8"),
    ("experiment=fishery policy=dp policy.resolution=0.2", "policy.ranges.stock=[0,3]"),
    ("policy=linear", "policy.K=[[1,1,1],[0,0,0]]"),
    ("policy=guarded policy.policies=[uniform,idle]", "policy.policies=[idle,uniform] optimizer.lr=0.9"),
    ("policy=guarded policy.policies=[gpc_simplex,idle]", "optimizer.lr=0.9"),
    ("policy=gpc_simplex optimizer=mirror_descent", "optimizer.lr=0.9 optimizer.start=[0.9,0.1] optimizer.floor=0.4"),
    ("policy=gpc_simplex optimizer=adaptive", "optimizer.lr=0.1 optimizer.start=[0.9,0.1] optimizer.floor=0.4"),
    ("policy=gpc_simplex optimizer=gradient_descent", "optimizer.lr=0.001 optimizer.radius=0.01"),
]
COUNTS = f"{EQUATIONS} dynamics.on_simplex=false policy=uniform"
GROUPED = "dynamics=compartmental dynamics.contacts=[[0.3,0.1],[0.1,0.2]] dynamics.group_sizes=[1,2]"
# The other models do not suit the table. Every verb builds a model in the same way.
TRIALS_OF_RUNS = [
    (f"policy=dp policy.resolution=0.2 {SHOCKS}", "policy.disturbance=null"),
    ("policy=gpc_bandit", "policy.block=2 policy.exploration=0.1 optimizer.lr=0.9"),
    ("dynamics=simplex_lds policy=gpc_sysid", "policy.memory=1 policy.exploration=0.1 policy.optimizer=mirror_descent"),
    ("dynamics=lds", "dynamics.A=[[0.5,0],[0,0.5]] dynamics.B=[[2,0],[0,2]] dynamics.names=[a,b]"),
    ("dynamics=lds", f"{GPC} policy.K=[[0,0],[0,0]] disturbance.amplitude=2 disturbance.period=9 disturbance.noise=1"),
    ("dynamics=lds policy=lqr", "policy.Q=[[9,0],[0,9]] policy.R=[[9,0],[0,9]]"),
    ("dynamics=simplex_lds comparators=[constant]", "hindsight.tau=1"),
    ("dynamics=simplex_lds comparators=[linear]", "hindsight.tau=3"),
    ("dynamics=lower_bound_lds", "dynamics.beta=5"),
    ("dynamics=lower_bound_simplex horizon=50 initial_state=[1,0]", "dynamics.beta=5"),
    ("dynamics=rps initial_state=[0.5,0.3,0.2]", "dynamics.rate=0.1"),
    ("dynamics=replicator", "dynamics.payoff=[[0,1],[0,0]] dynamics.control_payoffs=[[[0,1],[0,0]],[[0,0],[0,0]]]"),
    ("dynamics=replicator", "dynamics.rate=0.1 dynamics.names=[a,b] dynamics.controls=[c,d]"),
    (
        "dynamics=selection dynamics.names=[a,b]",
        "dynamics.names=[c,d] dynamics.fitness=[0,1] dynamics.shifts={v:[0,1]}",
    ),
    ("dynamics=simplex_lds", f"dynamics.A={EYE} dynamics.B={EYE} dynamics.max_strength=1"),
    ("dynamics=simplex_lds dynamics.max_strength=1", "dynamics.min_strength=0.9"),
    ("dynamics=simplex_lds", "dynamics.size=4 dynamics.seed=4 dynamics.names=[a,b,c]"),
    ("dynamics=simplex_lds dynamics.A=random dynamics.B=random", "dynamics.size=4 dynamics.seed=4"),
    ("dynamics=simplex_lds dynamics.B=random", "dynamics.size=4 dynamics.seed=4"),
    (f"dynamics=simplex_lds {SHOCKS} policy=gpc_simplex_theory", "policy.tau=2 policy.lipschitz=9 policy.c=9"),
    ("dynamics=simplex_lds policy=gpc_simplex_theory optimizer.lr=0.1", "policy.c=9"),
    (EQUATIONS, "dynamics.states={a:0.5,b:0.5} dynamics.controls={u:[0,2]} dynamics.derivatives={a:-k*u*b,b:k*u*b}"),
    (EQUATIONS, "dynamics.parameters.k=0.1 dynamics.dt=0.5 dynamics.substeps=2 dynamics.method=rk4"),
    (EQUATIONS, "dynamics.on_simplex=false"),
    (f"{EQUATIONS} dynamics.derivatives=null dynamics.next={{a:k*a*u,b:1-k*a*u}}", "dynamics.next={a:k*b,b:1-k*b}"),
    (f"{EQUATIONS} dynamics.definitions={{c:k*a}} dynamics.derivatives={{a:-c*u,b:c*u}}", "dynamics.definitions.c=k*b"),
    (f"{COUNTS} disturbance=sinusoid disturbance.amplitude=-1", "dynamics.non_negative=true"),
    (f"{COUNTS} dynamics.parameters.k=9 dynamics.check_step=false", "dynamics.check_step=true"),
    (f"{EQUATIONS} observation=reports observation.new=[b]", "dynamics.inflows={b:a*u/9}"),
    ("dynamics=compartmental", "dynamics.compartments=[I,S,R] dynamics.controls=[contact,prevention]"),
    ("dynamics=compartmental", "dynamics.parameters.beta=0.1 dynamics.flows.1.rate=theta*2 dynamics.substeps=2"),
    ("dynamics=compartmental", "dynamics.initial={S:0.5,I:0.5} dynamics.group_sizes=[1,2] dynamics.group_width=5"),
    (GROUPED, "dynamics.contacts=[[1,1],[1,1]]"),
    (
        GROUPED,
        "dynamics.group_sizes=[2,1] dynamics.group_width=5",
    ),
]
# These choose how the work is done, and by design change nothing that a job leaves.
SAME_RESULT = ("threads", "checkpoint_seconds", "policy.rollout")
# A fit's random starts lead to the same optimum, and a backtest's estimator is the Kalman filter in any case.
SAME_RESULT_UNDER = {"fit": ["seed"], "backtest": ["estimator"]}
NOT_RESULTS = {*Origin.__struct_fields__, "notes", "note_severities", "fingerprint", "inputs", "figures"}
NOT_RESULTS |= {"seconds", "use"}


def key_of(word):
    return word.partition("=")[0]


@dataclass
class Outcome:
    results: dict | None  # None if the job was refused
    warnings: list[str]

    def warns_of(self, key):
        key = "alternatives" if key.startswith("alternatives.") else key  # all its plans are named at once
        pattern = rf"(?<![\w.]){re.escape(key)}\b.*(no effect|not used|not drawn)"
        return any(re.search(pattern, text) for text in self.warnings)


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """Runs a command once, and returns its outcome."""
    home, outcomes, numbers = tmp_path_factory.mktemp("keys"), {}, itertools.count()
    days = "2025-03-{:02}".format

    def table(time, ill=str, rows=range(14), town=None):
        return "".join(
            f"{time(t + 1)},{ill(300 + 101 * t + 9 * t * t)},{20 * t * t},{0.1 * (t > 5)},{100 + 30 * t},"
            f"{town or ('Birch' if t == 3 else 'Alder')},{int(9000 * 1.3**t)}\n"
            for t in rows
        )

    tables = {
        "ill": table(days),
        "other": table(days, lambda ill: ill + 50),
        "gaps": table(days, rows=[t for t in range(14) if t != 6]),
        "towns": table(days, town="Alder") + table(days, town="Birch"),
        "unclear": table("{:02}/03/2025".format, "{}.000".format),
        "utc": table("2025-03-{:02}T23:00Z".format),
        "weeks": table(lambda week: f"2025-W{week + 1:02}"),
    }
    for name, rows in tables.items():
        write(home / f"{name}.csv", f"date,ill,well,masks,cases,town,people\n{rows}")
    versions = [f"{days(day)},{row}\n" for day in (15, 17) for row in table(days, rows=range(day - 3)).splitlines()]
    write(home / "versions.csv", "as_of,date,ill,well,masks,cases,town,people\n" + "".join(versions))
    write(home / "shocks.csv", "gamma,S,I,R\n" + "0.1,1,0,0\n" * 12)
    write(home / "more_shocks.csv", "gamma,S,I,R\n" + "0.2,1,0,0\n" * 12)

    def run(words):
        folder = home / f"job{next(numbers)}"
        last = {key_of(word): word for word in words}
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(home)
            if main([*last.values(), f"hydra.run.dir={folder}"]):
                log = folder / "error.log"  # which a crash leaves, and a refusal does not
                if "dynamics.check_step=true" in words:  # its effect is to stop the run
                    assert "A step is too long" in log.read_text()
                else:
                    assert not log.exists()
                return Outcome(None, [])
        stored = summary(folder)
        results = {key: value for key, value in leaves(stored).items() if not NOT_RESULTS & set(key.split("."))}
        for path in folder.rglob("*"):
            if path.suffix in (".csv", ".png", ".pdf"):
                results[path.relative_to(folder)] = hashlib.sha256(path.read_bytes()).hexdigest()
        return Outcome(results | {"tb": (folder / "tb").exists()}, stored["notes"])

    def once(*lines):
        words = tuple(" ".join(lines).split())
        if words not in outcomes:
            outcomes[words] = run(words)
        return outcomes[words]

    return once


def cases():
    for verb in BASES:
        for context, tried in [*TRIALS, *TRIALS_OF_RUNS * (verb == "run")]:
            if context.startswith("fit.") and verb != "fit":  # only a fit has that section
                continue
            if verb != "replay" or not context.startswith(("cost=", "policy=", "disturbance=")):  # as in any run
                yield pytest.param(verb, context, tried, id=f"{verb}-{context[:30]}-{key_of(tried)}")


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "context", "tried"), list(cases()))
def test_a_key_takes_effect_or_is_named(jobs, verb, context, tried):
    before = jobs(BASES[verb], context)
    if before.results is None:
        # The verb refuses the context, and so ignores nothing. A table with two towns is refused until they are added.
        assert verb != "run" or "data.path" in context
        assert verb == "run" or "towns.csv" not in context or jobs(BASES[verb], context, tried).results
        return
    words = [word for word in tried.split() if word not in BASES[verb].split()]
    together = jobs(BASES[verb], context, tried) if verb != "run" else Outcome(None, [])
    if together.results == before.results:
        words = [word for word in words if not together.warns_of(key_of(word))]
    faults = []
    for word in words:
        after = jobs(BASES[verb], context, word)
        is_same, is_named = after.results == before.results, after.warns_of(key_of(word))
        if is_same != is_named and key_of(word) not in (*SAME_RESULT, *SAME_RESULT_UNDER.get(verb, ())):
            faults.append(f"{word} is {'silently ignored' if is_same else 'wrongly said to have no effect'}")
    assert not faults


def test_every_public_key_is_tried():
    tried = {(context, key_of(word)) for context, words in [*TRIALS, *TRIALS_OF_RUNS] for word in words.split()}
    anywhere = {".".join(key.split(".")[:depth]) for _, key in tried for depth in (1, 2)}
    public = {*KEYS, *(f"{name}.{entry.name}" for name, section in SECTIONS.items() for entry in fields(section))}
    for group in set(GROUPS) - {"experiment", "comparator"}:
        for option in set(Catalog().options(group)) - {"observed"}:
            public |= {f"{group}.{key}" for key in Catalog().load(group, option) if not key.startswith("_")}
    assert not public - anywhere
