"""The plain words under a run's table."""

from support import QUICK, summary


def test_the_words_agree_with_the_numbers(cli):
    said = cli("horizon=12 comparators=[constant] figures=false hydra.run.dir=run").out
    main, full, _ = summary("run")["policies"].values()
    assert f"gpc_simplex chose prevention and contact to steer S, I and R. That cost {main['total_cost']:.4g};" in said
    assert "loses to full_prevention here" in said
    assert f"full_prevention paid {main['total_cost'] - full['total_cost']:.4g} less" in said
    assert f"the best constant control would have paid {main['regret']['constant']:.4g} less" in said
    assert "next best policy, gpc_simplex, paid" in cli(f"{QUICK} policy=mpc baselines=[gpc_simplex]").out
    assert "no_prevention paid the same" in cli(f"{QUICK} policy=idle baselines=[no_prevention]").out
