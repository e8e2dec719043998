"""Each mistake ends in a few lines that name its key, and leaves no results behind."""

from pathlib import Path

import pytest
from support import separately, write

DATA = "data.path=counts.csv data.population=100 data.columns={I:ill}"
MISTAKES = {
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
    "model.bet=0.6": "model.bet",
    "data.path=counts.csv": "data.path",
    "fit fit.parameters=[beta]": "data.path",
    f"fit {DATA}": "fit.parameters",
    f"fit {DATA} fit.parameters=[gamma]": "fit.parameters",
    f"fit {DATA} fit.parameters=[beta] fit.likelihood=normal": "fit.likelihood",
    "fit data.path=counts.csv data.columns={I:ill} fit.parameters=[beta]": "data.population",
    "advise data.path=counts.csv data.columns={Infected:ill}": "data.columns",
    f"advise {DATA} data.start=9": "data.start",
    "--config-dir nowhere": "--config-dir",
    "--multi": "option: '--multi' is unknown",
    "lst": "Did you mean 'list'",
    "resume nowhere": "nowhere is not a run folder",
    "report .": "holds no run",
    "reproduce --only sirs": "--only",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_mistake(line, cli):
    write("counts.csv", "t,ill\n1,2\n2,4\n3,7\n4,12\n")
    write("shocks.csv", "gamma,S,I,R\n0,1,0,0\n")
    said = cli(line, fails=True).err
    assert said.startswith("Error: ") and MISTAKES[line] in said
    assert "Traceback" not in said and len(said.splitlines()) <= 4
    assert not list(Path().glob("outputs/*"))


def test_the_exit_code_reaches_the_shell(tmp_path):
    outcome = separately("horizn=5", cwd=tmp_path)
    assert outcome.returncode == 1 and "Traceback" not in outcome.stderr
