"""Each mistake ends in a few lines that name its key, and leaves no results behind."""

import re
from dataclasses import fields
from functools import cache
from pathlib import Path

import pytest
from support import QUICK, ROOT, separately, summary, write

from popctrl.config.catalog import Catalog
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import OF_VERBS, SECTIONS

DATA = "data.path=counts.csv data.population=100 data.columns={I:ill}"
FIT = f"fit {DATA} fit.parameters=[beta]"
SEASON = "experiment=season"
MISTAKES = {
    "feedback=bandits": "feedback: 'bandits' is unknown. Did you mean 'bandit'",
    "feedback=bandit": "feedback: gpc_simplex needs the cost function",
    "hidden_inputs=0.3": "hidden_inputs",
    "hidden_inputs.bta=0.3": "hidden_inputs: 'bta' is unknown. Did you mean 'beta'",
    "hidden_inputs.beta=[0.3,0.4]": "hidden_inputs.beta: has 2 values",
    "hidden_inputs.beta=-time": "hidden_inputs.beta: is -1.0 at step 2",
    f"{DATA} disturbance=observed hidden_inputs.beta=0.3": "hidden_inputs: a replay",
    "observation=reports observation.gamma=0.2": "observation.gamma",
    "policy=gpc_bandit policy.block=0": "policy.block: got 0",
    "policy=gpc_bandit policy.exploration=2": "policy.exploration: got 2",
    "policy=gpc_bandit policy.optimizer=adaptiv": "policy.optimizer: 'adaptiv' is unknown. Did you mean 'adaptive'",
    "policy=gpc_sysid": "policy: gpc_sysid identifies a simplex LDS",
    "dynamics=simplex_lds policy=gpc_sysid policy.exploration=0": "policy.exploration: got 0",
    "experiment=partial_observation observation.delay=1": "observation.delay",
    "horizon=0": "horizon",
    "horizon=2.5": "horizon",
    "horizon=soon": "horizon",
    "horizon=null": "horizon",
    "horizon=99999999999": "horizon: got 99999999999; give a whole number, at least 1 and at most 10,000,000",
    "horizon=100000": "policy.window",
    "horizon=40000 replicates=5000": "GiB of memory",
    "horizn=5": "horizn: there is no such key. Did you mean 'horizon'",
    "horizon=5,6": "horizon: got several values. Add -m",
    "seed=-1": "seed",
    "seed=true": "seed",
    "figure_format=jpg": "figure_format: 'jpg' is unknown",
    "reference_curve=ketchesen": "reference_curve: 'ketchesen' is unknown. Did you mean 'ketcheson'",
    "replicates=0": "replicates",
    "replicates=1000000": "replicates",
    "threads=0": "threads",
    "figures=maybe": "figures",
    "initial_state=[0.5,0.5]": "initial_state",
    "initial_state=[0.9,0.2,0]": "initial_state",
    "initial_state=[1.1,-0.1,0]": "initial_state",
    "initial_state=[nan,0,1]": "initial_state",
    "initial_state={S:0.9,i:0.1}": "initial_state: 'i' is unknown. Did you mean 'I'",
    "initial_state=[0.9,0.1": "initial_state",
    "dynamics=sri": "dynamics: 'sri' is unknown. Did you mean 'sir'",
    "experiment=hospitel": "experiment: 'hospitel' is unknown. Did you mean 'hospital'",
    "dynamics.betta=0.3": "dynamics.betta: SIR has no such setting. Did you mean 'beta'",
    "dynamics.beta=1.7": "Set dynamics.substeps=2",
    "dynamics.beta=nan": "dynamics.beta",
    "dynamics.theta=-1": "dynamics.theta",
    "dynamics.beta=${nothing}": "dynamics.beta",
    "dynamics.substeps=0": "dynamics.substeps",
    "dynamics._target_=os.getcwd": "dynamics._target_",
    "dynamics=rps dynamics.rate=3": "dynamics.rate",
    "dynamics=rps cost=infection": "cost.susceptible",
    "dynamics=simplex_lds dynamics.A=[[0.9,0.1],[0.3,0.7]]": "transpose it",
    "dynamics=simplex_lds dynamics.A=[[1,0],[0]]": "dynamics.A",
    "dynamics=simplex_lds dynamics.A=[[1,0],[0,1]]": "dynamics.B",
    "dynamics=simplex_lds dynamics.A=nowhere.csv": "dynamics.A",
    "dynamics=simplex_lds dynamics.min_strength=0.5": "dynamics.min_strength",
    "dynamics=simplex_lds dynamics.A=random dynamics.size=100000": "dynamics.size",
    "dynamics=seir dynamics.flows.0.to=EE": "dynamics.flows.0.to: 'EE' is unknown",
    "dynamics=seir dynamics.parameters.bta=0.1": "dynamics.parameters.bta",
    "dynamics=age_sir dynamics.group_sizes=[1,2]": "dynamics.group_sizes",
    "cost.c3=inf": "cost.c3",
    "cost=tracking cost.target=[1,0]": "cost.target",
    "cost=weighted cost.linear={prevntion:1}": "cost.linear: 'prevntion' is unknown. Did you mean 'prevention'",
    "cost=hospital cost.final_size=end": "cost.final_size",
    "cost=random cost.probabilities=[0.9,0.9]": "cost.probabilities",
    "disturbance=uniform disturbance.gamma=2": "disturbance.gamma",
    "disturbance=bernoulli disturbance.w=[1,1,1]": "disturbance.w",
    "disturbance=sinusoid": "disturbance: a sinusoid is not a distribution",
    "disturbance=file": "disturbance.path",
    "disturbance=file disturbance.path=counts.csv": "disturbance.path",
    "disturbance=file disturbance.path=shocks.csv": "Set horizon=1",
    "disturbance=observed": "data.path",
    "policy.memory=0": "policy.memory",
    "policy.window=-3": "policy.window",
    "policy.rollout=fast": "policy.rollout",
    "policy=constant policy.control=[0.5,0.9]": "policy.control",
    "policy=linear policy.K=[[1,1,1],[1,1,1]]": "policy.K",
    "policy=gpc": "policy: classic GPC needs",
    "policy=planner policy.forgetting=2": "policy.forgetting",
    "policy=guarded policy.policies=[planer]": "policy.policies.0: 'planer' is unknown. Did you mean 'planner'",
    "policy=guarded policy.policies=planner": "policy.policies",
    "policy=guarded policy.policies=[]": "policy.policies",
    "policy=guarded policy.policies=[idle,3]": "policy.policies.1",
    "policy=guarded policy.policies=[{planner:3}]": "policy.policies.0.planner",
    "policy=guarded policy.policies=[{planner:{lookahed:3}}]": "policy.policies.0.lookahed",
    "policy=guarded policy.policies=[planner,gpc]": "policy.policies.1: classic GPC needs",
    "cost=adversary cost.against=planer": "cost.against: 'planer' is unknown",
    "disturbance=adversary disturbance.against=planer": "disturbance.against: 'planer' is unknown",
    "disturbance=adversary disturbance.against={mpc:{lookahed:3}}": "disturbance.against.lookahed",
    "disturbance=adversary disturbance.gamma=0": "disturbance.gamma: got 0",
    "disturbance=adversary disturbance.rehearsals=0": "disturbance.rehearsals: got 0",
    "comparators=[{switching:{switches:-1}}]": "switches: got -1",
    "cost=adversary cost.against=mpc": "cost.against: holds itself",
    "optimizer.lr=-1": "optimizer.lr",
    "optimizer.start=[0,1]": "optimizer.start",
    "optimizer.floor=0.9": "optimizer.floor",
    "optimizer.rate=1": "optimizer.rate",
    "baselines=[planer]": "baselines: 'planer' is unknown. Did you mean 'planner'",
    "baselines=planner": "baselines",
    "dynamics=rps baselines=[full_prevention]": "baselines.full_prevention",
    "comparators=[linaer]": "comparators: 'linaer' is unknown. Did you mean 'linear'",
    "hindsight.tau=5": "hindsight.tau",
    "limits.budget=10": "gpc_simplex cannot honour limits.budget",
    "policy=planner limits.ceiling.X=0.1": "limits.ceiling",
    "policy=planner limits.budgett=1": "limits.budgett",
    "policy=planner limits.lower.prevention=0.5 limits.budget=1": "limits.budget",
    "policy=planner limits.upper={prevention:0.2,contact:0.2}": "limits.upper",
    "limits.hold=0": "limits.hold",
    "limits.levels.prevention=[0,30,60]": "limits.levels.prevention: got 30",
    "limits.levels.prevention=0.3": "limits.levels.prevention: got 0.3; give a list",
    "limits.levels=[0,0.3]": "limits.levels: got [0, 0.3]; give a mapping",
    "limits.levels.prevention=[0,1] limits.lower.prevention=0.1 limits.budget=9": "limits.budget: got 9",
    "limits.one_of=prevention": "limits.one_of: got 'prevention'; give true or false",
    "limits.one_of=true limits.upper={prevention:0.9,contact:0.9}": "limits.one_of: leaves no control",
    "limits.dwell=2w": "limits.dwell: got '2w'; give a whole number",
    "limits.change.prevention=0.1": "gpc_simplex cannot honour limits.change.prevention",
    "policy=mpc limits.change.lockdown=0.1": "limits.change: 'lockdown' is unknown",
    "policy=mpc limits.change.prevention=0": "limits.change.prevention",
    "policy=mpc limits.final.I=0.1": "limits.final.I: got 0.1; give [low,high]",
    "policy=mpc limits.final.I=[0.2,0.1]": "limits.final.I",
    "policy=mpc limits.margin=1": "limits.margin",
    "dynamics=equations": "dynamics.states",
    f"{SEASON} dynamics.derivatives.S=-beta*S*i": "dynamics.derivatives.S: at character 9, 'i' is unknown",
    f"{SEASON} dynamics.derivatives.R=0": "set on_simplex: false",
    f"{SEASON} dynamics.derivatives.X=0": "dynamics.derivatives: 'X' is unknown",
    f"{SEASON} dynamics.next.S=S": "dynamics.next: stands in the place of derivatives",
    f"{SEASON} dynamics.method=rk45": "Did you mean 'rk4'",
    f"{SEASON} dynamics.dt=0": "dynamics.dt",
    f"{SEASON} dynamics.controls.lockdown=[1,0]": "dynamics.controls.lockdown: got [1, 0]; give the low end first",
    f"{SEASON} dynamics.states.S=0.5": "dynamics.states",
    f"{SEASON} dynamics.parameters.bta=0.5": "do not use it. Did you mean 'beta'",
    f"{SEASON} dynamics.parameters.S=0.5": "stands for one of the states",
    f"{SEASON} dynamics.beta=0.3": "write parameters.beta",
    f'{SEASON} cost.running=__import__("os")': "'__import__' is not a function",
    f"{SEASON} cost.running=I.real": "A formula has no attributes",
    f"{SEASON} cost.running=9**9**9**9": "too large",
    f"{SEASON} cost.terminal=lockdown": "cost.terminal: at character 1, 'lockdown' is a control",
    f"{SEASON} cost.discount=1.5": "cost.discount",
    f"{SEASON} cost.parameters.c=1": "cost.parameters.c",
    "cost=formula": "cost.running: is missing",
    "cost=formula cost.running=I cost.until=0.6": "cost.until: got 0.6; give a comparison of the state",
    "cost=formula cost.running=I cost.until=I-0.6": "cost.until: got 'I-0.6'; give a comparison of the state",
    "cost=formula cost.running=I cost.until=prevention>0.6": "'prevention' is a control, and a run stops at a state",
    "cost=formula cost.running=I cost.until=I<0.6": "cost.until: holds already where the decisions begin",
    "experiment=doses_by_age dynamics.by_group=[dose]": "Did you mean 'doses'",
    "experiment=doses_by_age cost.parameters.severity=[1,2]": "the model has 3 group(s)",
    "experiment=doses_by_age cost.running=severity*I": "Use it within sum(...)",
    "experiment=doses_by_age dynamics.flows.2.rate=supply*dose": "dynamics.flows.2.rate: at character 8",
    "inputs.bta=0.3": "inputs: 'bta' is unknown. Did you mean 'beta'",
    "inputs.beta=[0.3,0.2]": "inputs.beta: has 2 values, and step 200 needs one",
    "inputs.beta=0.3*t": "The step's time is called `time`",
    "inputs.beta=0.3-time": "inputs.beta: is -0.7 at step 2",
    "inputs.beta={path:counts.csv}": "has no column 'beta'",
    "inputs.beta={file:counts.csv}": "inputs.beta.file",
    f"fit {DATA} inputs.beta=0.3 fit.parameters=[beta]": "its own value has no effect",
    "model.bet=0.6": "model.bet",
    "data.path=counts.csv": "data.path",
    f"{FIT} data.new={{Ill:ill}}": "data.new: 'Ill' is unknown",
    f"{FIT} data.cumulative=ill": "data.cumulative",
    f"{FIT} data.where=North": "data.where",
    f"{FIT} data.where={{region:North}}": "no column 'region'",
    f"{FIT} data.pivot={{names:t}}": "data.pivot",
    f"{FIT} data.pivot={{name:t,values:ill}}": "data.pivot.name",
    f"{FIT} data.weeks=cdc": "data.weeks",
    f"{FIT} data.until=till": "no column 'till'",
    f"{FIT} data.period=weekly": "data.period",
    f"{FIT} data.step=0": "data.step",
    f"{FIT} data.unit=people": "data.unit",
    f"{FIT} data.missing={{a:1}}": "data.missing",
    f"{FIT} data.sum_over=[age]": "no column 'age'",
    f"{FIT} data.gamma=2": "data.gamma: got 2",
    f"{FIT} fit.method=onestep": "fit.method: 'onestep' is unknown",
    f"{FIT} fit.method=one_step": "fit.method: one_step predicts each row",
    f"{FIT} fit.method=one_step fit.shock_mean=even": "fit.shock_mean: got 'even'",
    f"{FIT} data.time_zone=Berlin": "data.time_zone:",
    f"{FIT} data.absent=none": "data.absent",
    f"{FIT} data.join=other.csv": "data.join",
    f"{FIT} data.join=[{{time:t}}]": "data.join.0.path",
    f"{FIT} data.time=[t,ill,t,t]": "data.time",
    f"{FIT} observation.reporting=30": "observation.reporting",
    f"{FIT} observation.reporting={{R:0.5}}": "observation.reporting: 'R' is unknown",
    f"{FIT} observation.delay=-1": "observation.delay",
    f"{FIT} observation.delay=9": "unknowns need more than",
    f"{FIT} observation.dispersion=much": "observation.dispersion",
    f"{FIT} observation.lag=1": "observation.lag",
    f"fit {DATA} fit.parameters=[dispersion] fit.likelihood=poisson": "fit.likelihood=negative_binomial",
    f"{FIT} data.new={{I:ill}} fit.likelihood=multinomial": "fit.likelihood",
    "fit dynamics=selection data.path=counts.csv data.new={s1:ill}": "go in data.columns",
    "fit fit.parameters=[beta]": "data.path",
    f"fit {DATA}": "fit.parameters",
    f"fit {DATA} fit.parameters=[gamma]": "fit.parameters",
    f"fit {DATA} fit.parameters=[beta] fit.likelihood=normal": "fit.likelihood",
    "fit data.path=counts.csv data.columns={I:ill} fit.parameters=[beta]": "data.population",
    "advise data.path=counts.csv data.columns={Infected:ill}": "data.columns",
    f"advise {DATA} data.start=9": "data.start",
    "population=0": "population",
    "population=10.5": "population",
    "population=many": "population",
    "dynamics=lds population=100": "population: is for a model of shares",
    f"{DATA} disturbance=observed population=100": "use data.population",
    f"advise {DATA} population=100": "Use data.population",
    "observation=reports observation.new=[X]": "observation.new",
    "observation=reports observation.levels=[I,I]": "observation.levels",
    "observation=reports observation.error=-1": "observation.error",
    "dynamics=rps observation=reports observation.new=[rock]": "observation.new",
    "estimator=kalmann": "Did you mean 'kalman'",
    "estimator.unknown={beta:-1}": "estimator.unknown.beta",
    "estimator.unknown={bta:1}": "Did you mean 'beta'",
    "estimator.unknown=[beta]": "estimator.unknown",
    "estimator.unknown={R:1}": "estimator.unknown.R: starts at 0",
    "estimator.drift=[I]": "estimator.drift",
    "estimator.drift=[xi] dynamics.xi=0": "estimator.drift: xi is 0",
    "estimator.drift=[A] dynamics=simplex_lds": "estimator.drift",
    "estimator.drift_size=0.1": "estimator.drift_size: nothing drifts",
    "estimator.start=[1,1,1]": "estimator.start",
    "estimator.noise=-1": "estimator.noise",
    "estimator.shocks=big": "estimator.shocks",
    "estimator.outliers=1": "estimator.outliers",
    "estimator.members=1": "estimator.members",
    "estimator.drfit=[beta]": "Did you mean 'drift'",
    "limits.risk=0.05": "limits.risk: is the chance of passing a ceiling",
    "limits.risk=5 limits.ceiling.I=0.1": "limits.risk",
    f"backtest {DATA}": "backtest.first: got 10, but the table has 3 periods",
    f"backtest {DATA} backtest.first=0": "backtest.first",
    f"backtest {DATA} backtest.period=1w": "backtest.period",
    f"backtest {DATA} backtest.ahead=0": "backtest.ahead",
    f"backtest {DATA} backtest.horizon=2": "backtest.horizon",
    f"backtest {DATA} observation.delay=9": "lower the delay",
    "backtest.first=3": "there is no such key",
    "dynamics=3": "dynamics=3",
    "~horizon": "horizon: is missing",
    "comparator=linear": "Did you mean 'comparators'",
    "comparators=constant": "comparators: got 'constant'; give a list",
    "comparators=[3]": "comparators: 3 is unknown",
    "comparators=[{_target_:popctrl.SIR}]": "comparators.0._target_",
    "comparators=[linear,linear]": "comparators: 'linear' appears 2 times",
    "hindsight.starts=-1": "hindsight.starts",
    "cost=sum cost.costs=[1]": "cost.costs.0",
    "cost=sum cost.costs.1.control_weight=-1": "cost.costs.1.control_weight",
    "dynamics._convert_=some": "dynamics._convert_",
    "dynamics._partial_=3": "dynamics._partial_",
    "policy.scheduler=fast": "policy.scheduler",
    "policy.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:3}": "policy.scheduler",
    "policy.scheduler={_target_:torch.optim.lr_scheduler.StepLR,_partial_:true}": "policy.scheduler",
    "hydra.run.dir=${nothing}": "nothing",
    "hydra.sweep.dir=somewhere": "hydra.sweep.dir: has no effect without -m",
    "hydra.output_subdir=.": "hydra.output_subdir",
    "+hydra.callbacks.mine._target_=no.Where": "no.Where",
    "-m horizn=5,6": "Did you mean 'horizon'",
    "-m dynamics=sir,sri": "Did you mean 'sir'",
    "--config-name nothing": "nothing",
    "--config-path nowhere": "nowhere is not a folder",
    "--info everything": "invalid choice",
    "--config-dir": "needs a folder",
    "--config-dir nowhere": "--config-dir",
    "--multi": "option: '--multi' is unknown",
    "lst": "Did you mean 'list'",
    "resume nowhere": "nowhere is not a run folder",
    "report .": "holds no run",
    "reproduce --only sirs": "--only",
}

# These run with the slow tests, only because each row takes a quarter of a second.
MORE_MISTAKES = {
    "dynamics=simplex_lds policy=gpc_sysid policy.memory=0": "policy.memory: got 0",
    "dynamics=simplex_lds policy=gpc_sysid policy.optimizer=fast": "policy.optimizer: 'fast' is unknown",
    "dynamics=simplex_lds policy=gpc_partial policy.memory=1.5": "policy.memory: got 1.5",
    "dynamics=simplex_lds policy=gpc_partial policy.optimizer=3": "policy.optimizer",
    f"{SEASON} dynamics.states=[S,I,R]": "dynamics.states: got ['S', 'I', 'R']; give each state's name and start",
    f"{SEASON} dynamics.parameters.beta=high": "dynamics.parameters.beta: at character 1, 'high' is unknown",
    f"{SEASON} dynamics.substeps=0.5": "dynamics.substeps: got 0.5; give a whole number",
    f"{SEASON} dynamics.on_simplex=no": "dynamics.on_simplex: got 'no'; give true or false",
    f"{SEASON} dynamics.definitions={{force:beta*J}}": "dynamics.definitions.force: at character 6, 'J' is unknown",
    f"{SEASON} dynamics.definitions={{beta:2*theta}}": "dynamics.definitions.beta: this name has a meaning already",
    f"{SEASON} dynamics.on_simplex=false dynamics.non_negative=[X]": "non_negative: 'X' is unknown",
    f"{SEASON} dynamics.check_step=no": "dynamics.check_step: got 'no'; give true or false",
    f"{SEASON} dynamics.inflows={{X:beta*S*I}}": "dynamics.inflows: 'X' is unknown",
    f"{SEASON} dynamics.inflows={{I:beta*S*i}}": "dynamics.inflows.I: at character 8, 'i' is unknown",
    f"{SEASON} observation=reports observation.new=[I] dynamics.inflows.I=-beta*S*I": "dynamics.inflows.I: -beta",
    f"{SEASON} cost.peak=max(I)": "cost.peak: at character 1, max takes 2 or more",
    "dynamics=seir dynamics.definitions={a:beta*J}": "dynamics.definitions.a: at character 6, 'J' is unknown",
    "dynamics=seir dynamics.by_group=[prevention]": "dynamics.by_group: this model has no groups",
    "cost=adversary cost.costs=[tracking,infection]": "cost.costs.0: got 'tracking'; give a cost",
    "cost=adversary cost.initial_state=[0.5,0.5]": "cost.initial_state: got [0.5, 0.5]; give a list of numbers (length",
    "policy=mpc policy.lookahead=2w": "policy.lookahead: got '2w'; give a whole number",
    "policy=mpc policy.iterations=0": "policy.iterations: got 0",
    "policy=mpc policy.forgetting=90": "policy.forgetting: got 90",
    "policy=mpc policy.nominal_cost=infection": "policy.nominal_cost: got 'infection'; give a cost",
    "policy=guarded policy.lookahead=30": "policy.lookahead: Guarded has no such setting",
    "observation=report": "Did you mean 'reports'",
    "observation=reports observation.reporting=30": "observation.reporting: got 30",
    "observation=reports observation.delay=1w": "observation.delay: got '1w'",
    "observation=reports observation.dispersion=-1": "observation.dispersion: got -1",
    "estimator.drift=[beta] estimator.drift_size=5%": "estimator.drift_size: got '5%'",
    "limits.hold=1w": "limits.hold: got '1w'; give a whole number",
    "experiment=steering limits.ceiling=[0.1]": "limits.ceiling: got [0.1]; give a mapping",
    "observables=I": "observables: got 'I'; give a mapping",
    "observables.y=I+Q": "observables.y: at character 3, 'Q' is unknown",
    "observables.S=I+R": "observables.S: this name stands for a state",
    "observables.y=beta*S": "'beta' is a parameter, and an observable reads only the state",
    "observables.y=I*prevention": "'prevention' is a control",
    "inputs=beta": "inputs: got 'beta'; give a mapping",
    "comparators=[open_lop]": "Did you mean 'open_loop'",
    f"{FIT} data.step=7": "see whether data.start, data.end, data.step",
    f"{FIT} data.population=0": "data.population: got 0",
    "fit data.path=counts.csv data.new={I:ill} fit.parameters=[beta] population=100": "data.population: is needed",
    "policy=planner limits.lower.prevention=20": "limits.lower: leaves no control",
    "checkpoint_seconds=1m": "checkpoint_seconds:",
    "moving_average=0": "moving_average:",
    "tensorboard=off": "tensorboard:",
    "model=beta": "model:",
    "hindsight.memory=0": "hindsight.memory:",
    "policy=planner limits.budget=50 limits.effort={prevntion:1}": "limits.effort:",
    f"{FIT} data.controls={{prevention:measures}}": "no column 'measures'",
    f"{FIT} data.day_first=yes": "data.day_first:",
    f"{FIT} data.decimal=comma": "data.decimal:",
    f"{FIT} data.end=0": "data.end: no row lies up to 0",
    f"advise {DATA} data.growing=yes": "data.growing:",
    f"{FIT} data.sheet=Cases": "data.sheet:",
    f"{FIT} fit.bounds={{beta:[1,0]}}": "fit.bounds.beta:",
    f"{FIT} fit.initial_state=[0.9,0.1,0]": "fit.initial_state:",
    "cost.c2=-1": "cost.c2:",
    "cost.susceptible=s": "cost.susceptible:",
    "cost.infected=ill": "cost.infected:",
    "cost.control=lockdown": "cost.control:",
    "cost=hospital cost.c2=-1": "cost.c2:",
    "cost=hospital cost.c3=high": "cost.c3:",
    "cost=hospital cost.y_max=10": "cost.y_max:",
    "cost=hospital cost.sigma_0=0": "cost.sigma_0:",
    "cost=hospital cost.susceptible=s": "cost.susceptible:",
    "cost=hospital cost.infected=ill": "cost.infected:",
    "cost=hospital cost.control=lockdown": "cost.control:",
    "cost=random cost.costs=[]": "cost.costs:",
    "cost=schedule cost.costs=[]": "cost.costs:",
    "cost=schedule cost.starts=[5,1]": "cost.starts:",
    "cost=sum cost.factors=[1]": "cost.factors:",
    "cost=tracking cost.control_weight=-1": "cost.control_weight:",
    "cost=weighted cost.quadratic={i:1}": "cost.quadratic:",
    "cost=weighted cost.absolute=[I]": "cost.absolute:",
    "cost=weighted cost.quadratic={I:1} cost.target={i:0.1}": "cost.target:",
    "disturbance=bernoulli disturbance.gamma=5": "disturbance.gamma:",
    "disturbance=bernoulli disturbance.probability=20": "disturbance.probability:",
    "disturbance=dirichlet disturbance.gamma=20": "disturbance.gamma:",
    "disturbance=dirichlet disturbance.concentration=0": "disturbance.concentration:",
    "disturbance=impulse disturbance.gamma=50": "disturbance.gamma:",
    "disturbance=impulse disturbance.choices=[[1,0]]": "disturbance.choices:",
    "disturbance=impulse disturbance.step=0": "disturbance.step:",
    "dynamics=lds disturbance=sinusoid disturbance.amplitude=big": "disturbance.amplitude:",
    "dynamics=lds disturbance=sinusoid disturbance.period=0": "disturbance.period:",
    "dynamics=lds disturbance=sinusoid disturbance.noise=-1": "disturbance.noise:",
    f"{DATA} disturbance=observed horizon=50": "horizon: got 50, but the table has 4 rows",
    "dynamics.xi=-0.1": "dynamics.xi:",
    "dynamics=seir dynamics.compartments=[S,E,I,I]": "dynamics.compartments:",
    "dynamics=seir dynamics.controls=[]": "dynamics.controls:",
    "dynamics=seir dynamics.initial=[0.9,0.1]": "dynamics.initial:",
    "dynamics=seir dynamics.substeps=0": "dynamics.substeps:",
    "dynamics=age_sir dynamics.contacts=nowhere.csv": "dynamics.contacts:",
    "dynamics=age_sir dynamics.group_width=0": "dynamics.group_width:",
    "dynamics=lds dynamics.A=[[1,0]]": "dynamics.A:",
    "dynamics=lds dynamics.B=[[1]]": "dynamics.B:",
    "dynamics=lds dynamics.names=[x]": "dynamics.names:",
    "dynamics=lower_bound_lds dynamics.beta=0": "dynamics.beta:",
    "dynamics=lower_bound_simplex dynamics.beta=-1": "dynamics.beta:",
    "dynamics=replicator dynamics.payoff=[[1,0]]": "dynamics.payoff:",
    "dynamics=replicator dynamics.control_payoffs=[[1,0],[0,1]]": "dynamics.control_payoffs:",
    "dynamics=replicator dynamics.rate=-1": "dynamics.rate:",
    "dynamics=replicator dynamics.names=[hawk]": "dynamics.names:",
    "dynamics=replicator dynamics.controls=[fine]": "dynamics.controls:",
    "dynamics=selection dynamics.names=[a,a]": "dynamics.names:",
    "dynamics=selection dynamics.names=[a,b] dynamics.fitness={c:1}": "dynamics.fitness:",
    "dynamics=selection dynamics.names=[a,b] dynamics.shifts=[1]": "dynamics.shifts:",
    "dynamics=simplex_lds dynamics.B=[[1,1],[1,1]]": "dynamics.B:",
    "dynamics=simplex_lds dynamics.max_strength=2": "dynamics.max_strength:",
    "dynamics=simplex_lds dynamics.A=random dynamics.seed=-1": "dynamics.seed:",
    "dynamics=simplex_lds dynamics.names=[a]": "dynamics.names:",
    "dynamics=lds policy=gpc policy.memory=0": "policy.memory:",
    "dynamics=lds policy=gpc policy.K=[[1]]": "policy.K:",
    "dynamics=lds policy=gpc policy.window=0": "policy.window:",
    "dynamics=lds policy=gpc policy.rollout=fast": "policy.rollout:",
    "dynamics=lds policy=lqr policy.Q=[[1]]": "policy.Q:",
    "dynamics=lds policy=lqr policy.R=0": "policy.R:",
    "dynamics=simplex_lds policy=gpc_simplex_theory policy.tau=0": "policy.tau:",
    "dynamics=simplex_lds policy=gpc_simplex_theory policy.lipschitz=0": "policy.lipschitz:",
    "dynamics=simplex_lds policy=gpc_simplex_theory policy.c=-1": "policy.c:",
    "dynamics=simplex_lds policy=gpc_simplex_theory policy.window=0": "policy.window:",
    "dynamics=simplex_lds policy=gpc_simplex_theory policy.rollout=fast": "policy.rollout:",
    "optimizer=adaptive optimizer.lr=-1": "optimizer.lr:",
    "optimizer=adaptive optimizer.start=[0,1]": "optimizer.start:",
    "optimizer=adaptive optimizer.floor=0.9": "optimizer.floor:",
    "dynamics=lds optimizer=gradient_descent optimizer.lr=fast": "optimizer.lr:",
    "dynamics=lds optimizer=gradient_descent optimizer.radius=0": "optimizer.radius:",
}
USUAL = {"dynamics": "sir", "cost": "infection", "policy": "gpc_simplex", "optimizer": "mirror_descent"}
USUAL |= {"disturbance": "none", "observation": "reports", "estimator": "kalman"}


@pytest.mark.parametrize("line", [*MISTAKES, *(pytest.param(line, marks=pytest.mark.slow) for line in MORE_MISTAKES)])
def test_mistake(line, cli):
    write("counts.csv", "t,ill\n1,2\n2,4\n3,7\n4,12\n")
    write("shocks.csv", "gamma,S,I,R\n0,1,0,0\n")
    said = cli(line, fails=True).err
    assert said.startswith("Error: ") and (MISTAKES | MORE_MISTAKES)[line] in said
    assert "Traceback" not in said and len(said.splitlines()) <= 4
    assert not list(Path().glob("outputs/*"))


@cache
def owner(group, option):
    """Options that build the same class, such as mpc and planner, share their keys."""
    return Catalog().load(group, option).get("_target_") if option in Catalog().options(group) else None


def public_keys():
    """Each with its owner, which is None outside the groups."""
    for line in (ROOT / "tests" / "surface.txt").read_text().splitlines():
        head, *names = line.split()
        if re.fullmatch(r"[a-z_.]+", head):
            yield None, head
        elif match := re.fullmatch(r"(\w+)=(\w+)", head):
            # A key at the top of the config, which an option may set too, has a line of its own.
            yield from ((owner(*match.groups()), f"{match[1]}.{name}") for name in names if name != "horizon")
    yield from ((None, f"{verb}.{field.name}") for verb, section in OF_VERBS.items() for field in fields(section))


def key_at_fault(line, message):
    """The key that the message begins with, if the line sets it, and else the last that it sets."""
    if within := re.search(r"comparators=\[\{(\w+):\{(\w+):", line):
        return owner("comparator", within[1]), f"comparator.{within[2]}"
    given = dict(word.lstrip("+").split("=", 1) for word in line.split() if "=" in word)
    named = [key for key in given if re.match(rf"{re.escape(key)}(:|\.\w|$)", message)]
    group, _, rest = max(named, key=len, default=next(reversed(given), "")).partition(".")
    preset = ROOT / "conf" / "experiment" / f"{given.get('experiment')}.yaml"
    chosen = USUAL | dict(re.findall(r"override /(\w+): (\S+)", preset.read_text() if preset.exists() else "")) | given
    if group in USUAL or group in SECTIONS:
        return owner(group, chosen[group]) if group in USUAL else None, f"{group}.{rest.partition('.')[0]}"
    return None, group


def test_every_public_key_has_a_mistake():
    keys, covered = set(public_keys()), {key_at_fault(*row) for row in (MISTAKES | MORE_MISTAKES).items()}
    assert {(None, "limits.hold"), (None, "backtest.ahead"), ("popctrl.Equations", "dynamics.dt")} <= keys
    assert sorted(keys - covered, key=str) == [], "Give each of these keys a row in MORE_MISTAKES."


@pytest.mark.parametrize(("delay", "warns"), [(11, False), (12, True)])
def test_reports_that_come_after_the_run_are_warned_of(delay, warns, cli):
    cli(f"{QUICK} policy=idle baselines=[] observation=reports observation.delay={{I:{delay}}} hydra.run.dir=run")
    assert any("no report of I comes within the run" in note for note in summary("run")["notes"]) == warns


def test_a_list_in_the_place_of_a_mapping_is_no_mistake():
    config = compose_config(["dynamics=seir", "dynamics.initial=[0.9,0.1,0,0]"])[1]
    assert config["dynamics"]["initial"] == [0.9, 0.1, 0, 0]


@pytest.mark.parametrize("quote", ["", "'"])
def test_a_formula_nested_ten_thousand_deep(quote, cli):
    said = cli("cost=formula", f"cost.running={quote}{'(' * 10_000}I{')' * 10_000}{quote}", fails=True).err
    assert "cost.running" in said and "the limit is 10,000" in said and len(said) < 500


def test_the_exit_code_reaches_the_shell(tmp_path):
    outcome = separately("horizn=5", cwd=tmp_path)
    assert outcome.returncode == 1 and "Traceback" not in outcome.stderr
