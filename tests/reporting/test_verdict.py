"""The plain words under a run's table."""

from support import QUICK, summary


def test_the_words_agree_with_the_numbers(cli):
    said = cli("horizon=12 comparators=[constant] figures=false hydra.run.dir=run").out
    main, full, _ = summary("run")["policies"].values()
    assert "gpc_simplex ran for 12 steps, with the states S, I and R, and the controls prevention and contact." in said
    assert f"That cost {main['total_cost']:.4g};" in said
    assert "loses to full_prevention here" in said
    assert f"full_prevention paid {main['total_cost'] - full['total_cost']:.4g} less" in said
    assert f"constant control would have paid {main['regret']['constant']:.4g} less. That gap is the regret." in said
    assert "next best policy, gpc_simplex, paid" in cli(f"{QUICK} policy=mpc baselines=[gpc_simplex]").out
    assert "no_prevention paid the same" in cli(f"{QUICK} policy=idle baselines=[no_prevention]").out


def test_a_policy_that_beats_the_comparator_is_told_that_its_regret_is_negative(cli):
    said = cli("policy=mpc horizon=12 baselines=[] comparators=[constant] figures=false hydra.run.dir=run").out
    regret = summary("run")["policies"]["mpc"]["regret"]["constant"]
    assert regret < 0 and f"would have paid {-regret:.4g} more. So the regret is negative." in said


def test_among_several_regrets_the_words_say_which_they_mean(cli):
    said = cli(f"{QUICK} experiment=simplex_lds baselines=[] comparators=[constant,linear] hydra.run.dir=run").out
    regret = summary("run")["policies"]["gpc_simplex"]["regret"]["linear"]
    assert f"would have paid {regret:.4g} less. That gap is the regret vs linear." in " ".join(said.split())
