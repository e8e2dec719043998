"""The compiled total of a comparator is its `outcome`, and a search that it would mislead is done again without it."""

import numpy as np
import pytest
import torch
from support import close

import popctrl
from popctrl.core.autograd import value_and_gradient
from popctrl.hindsight import compiled_total
from popctrl.hindsight.compiled_total import CompiledTotal
from popctrl.hindsight.feedback import BestLinear
from popctrl.hindsight.open_loop import BestConstant

NOISY = "disturbance=uniform replicates=2"


def scenario_of(line):
    return popctrl.compose(f"horizon=25 {line}".split()).scenario


@pytest.mark.parametrize("kind", [BestConstant, BestLinear])
@pytest.mark.parametrize(
    "line",
    [
        NOISY,
        pytest.param("experiment=rps_random_cost replicates=3", marks=pytest.mark.slow),
        pytest.param("experiment=lds", marks=pytest.mark.slow),
        pytest.param("cost=formula cost.running=I*time+prevention^2", marks=pytest.mark.slow),
    ],
)
def test_the_total_and_its_gradient_are_those_of_plain_torch(line, kind, monkeypatch):
    family, rng = kind(scenario_of(line)), np.random.default_rng(0)
    z = torch.cat([family.sample(rng) for _ in range(4)])
    total, gradient = CompiledTotal(family.scenario, family._law)(z)
    monkeypatch.setattr("popctrl.rollout.interface.is_plain", lambda: True)
    expected = value_and_gradient(lambda z: family.outcome(z).total, z)
    close(total, expected[0], 1e-12, 1e-10)
    close(gradient, expected[1], 1e-10, 1e-10)


@pytest.mark.parametrize("fault", [None, "total", "gradient"])
def test_a_search_is_kept_only_if_the_compiled_code_is_right(fault, monkeypatch):
    scenario, verdicts = scenario_of(NOISY), []
    run, confirms = compiled_total.run, CompiledTotal.confirms

    def faulty(*args):
        total, gradient = run(*args)
        return total + 1e-4 * (fault == "total"), gradient + 1e-3 * (fault == "gradient")

    monkeypatch.setattr(compiled_total, "run", faulty)
    monkeypatch.setattr(CompiledTotal, "confirms", lambda *args: verdicts.append(confirms(*args)) or verdicts[-1])
    found = popctrl.best_in_hindsight(scenario)
    monkeypatch.setattr(compiled_total, "is_available", lambda: False)
    plain = popctrl.best_in_hindsight(scenario)
    assert verdicts == [fault is None] * 2
    for name, best in plain.items():
        close(found[name].start_totals.amin(0), best.start_totals.amin(0), 0, 0 if fault else 1e-8)


def test_a_subclass_with_its_own_outcome_is_searched_by_that(monkeypatch):
    class Own(BestConstant):
        def outcome(self, z):
            return super().outcome(z)

    monkeypatch.setattr(CompiledTotal, "__call__", lambda *_: pytest.fail("the shortcut was taken"))
    scenario = scenario_of("")
    assert popctrl.best_in_hindsight(scenario, [Own(scenario)])["own"].trajectory.search == "converged"
