"""A fitted model brings its step, its reports and its initial state to later commands."""

import re
import shutil

import pytest
from sample_epidemics import GUESS, PEOPLE, READ, START, dated, epidemic, fitted, weekly
from sample_tables import notes_of
from support import close, rows, summary, tensor, write

import popctrl
from popctrl.config.hydra.single_job import compose_config

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def assert_estimated(stored, truth):
    """The estimator expects noise, so even exact counts give a band, whose middle half holds the truth."""
    bands = tensor(list(stored["advice"]["now_bands"].values()))
    assert ((bands[:, 1] <= tensor(truth)) & (tensor(truth) <= bands[:, 3])).all()
    close(list(stored["advice"]["now"].values()), truth, 0, 0.02)


def test_a_fitted_model_keeps_its_step_and_its_reports(cli, stages_reached):
    dated(7, cases=0.3 * weekly(epidemic(70)[1])).to_csv("a.csv")
    model = "dynamics.xi=0 dynamics.theta=0.1 fit.parameters=[beta,reporting]"
    outcome = cli(f"fit {READ} data.step=1d {model} figures=false hydra.run.dir=fit")
    assert "fitting, start 1 of" in "".join(stages_reached) and "Fit by negative binomial" in outcome.out
    last = rows("fit/fit.csv")[-1]
    assert (last["time"], float(last["steps_new_I"])) == ("2024-03-10", 7)
    assert float(last["fitted_new_I"]) == pytest.approx(float(last["observed_new_I"]), rel=1e-6)
    use = f"--config-dir fit dynamics=fitted {READ} figures=false"
    said = cli(f"advise {use} horizon=10 hydra.run.dir=advice").out
    assert "steps of 1d (as the model was fitted)" in said and "from 2024-03-10 to 2024-03-19" in said
    assert re.search(r"peak of I +\d.*\n.*\n +its date +2024-03-1\d", said)
    assert_estimated(summary("advice"), epidemic(70)[0][-1] / PEOPLE)
    assert "fitted with steps of 1d" in cli(f"advise {use} data.step=1w", fails=True).err
    cli(f"{use} disturbance=observed comparators=[] policy=idle hydra.run.dir=replay")
    assert summary("replay")["figures"]["dates"] == {"first": "2023-12-31", "step": "1d"}
    write("mine/dynamics/town.yaml", "defaults: [fitted, _self_]\nxi: 0.001\n")
    refusal = cli(f"advise --config-dir mine --config-dir fit dynamics=town {READ} data.step=1w", fails=True).err
    assert "fitted with steps of 1d" in refusal


def test_a_fit_whose_folder_is_given_and_whose_model_is_not_used_is_warned_of(cli):
    dated(7, cases=weekly(epidemic(35)[1])).to_csv("a.csv")
    cli(f"fit {READ} data.step=1d fit.parameters=[beta] figures=false hydra.run.dir=fit")
    shutil.copytree("fit", "later")
    shutil.copytree("fit/dynamics", "copied/dynamics")
    write("mine/dynamics/town.yaml", "defaults: [fitted, _self_]\nxi: 0.001\n")

    def said(words, *folders):
        return notes_of(compose_config, words, folders)[1]

    assert "model in fit is not used, as the model is dynamics=sir. To use the fit, add" in said([], "fit")
    assert "dynamics=seir" in said(["dynamics=seir"], "mine", "fit")
    assert "model in later is not used" in said(["dynamics=fitted"], "fit", "later")
    assert not said(["dynamics=fitted"], "fit") + said(["dynamics=town"], "mine", "fit") + said([], "copied")
    advice = cli(f"advise --config-dir fit {READ} data.step=1d horizon=2 policy=idle figures=false").out
    assert "Warning: the fitted model in fit is not used" in advice
    refit = cli(
        f"fit --config-dir fit dynamics=fitted {READ} fit.parameters=[beta] figures=false hydra.run.dir=new"
    ).out
    assert re.findall(r"--config-dir (\S+)", refit) == ["new", "new"]  # the earlier fit would shadow the new one


def test_a_rate_that_is_too_fast_for_the_step_is_blamed_on_the_step(cli):
    dated(7, cases=weekly(epidemic(35)[1])).to_csv("a.csv")
    said = cli(f"fit {READ} fit.parameters=[beta] figures=false").out
    assert re.search("beta ended on a bound.*not to be trusted. Set data.step", said)
    assert said.rstrip().endswith("data.step=1d")


def test_only_the_curves_of_reported_states_are_partial_and_late():
    truth = epidemic(40)[0]
    table = dated(ill=0.3 * truth[[0, 0, *range(39)], 1])
    options = {"likelihood": "poisson", "observation": popctrl.Reports(0.3, 2), "initial_state": START}
    curves = fitted(table, ["beta"], options=options, columns={"I": "ill"}).to_frame("curves")
    close(curves[["fitted_S", "fitted_R"]].to_numpy(copy=True), truth[:, [0, 2]], 1e-3, 1e-6)
    close(curves["fitted_I"].tolist()[2:], table["ill"].tolist()[2:], 0, 1e-6)


def test_a_step_without_a_sample_has_no_fitted_counts():
    table = dated(**dict(zip("SIR", epidemic(4)[0].round().T, strict=True))).drop(2)
    found = popctrl.fit(GUESS, popctrl.read_records(GUESS, table), ["beta"], likelihood="multinomial")
    assert found.to_frame("curves")["fitted_S"].isna().tolist() == [False, False, True, False, False]


def test_advice_starts_with_the_immune_that_the_fit_began_with(cli):
    model, start = popctrl.SIR(0.6, 0.1, 0), tensor([0.399, 0.001, 0.6])
    states = popctrl.roll_out(model, start, tensor([[0, 1]] * 30))
    dated(cases=-PEOPLE * states[:, 0].diff().numpy()).to_csv("a.csv")
    known = "dynamics.xi=0 dynamics.theta=0.1 initial_state=[0.399,0.001,0.6] figures=false"
    cli(f"fit {READ} {known} fit.parameters=[beta] hydra.run.dir=fit")
    cli(f"advise --config-dir fit dynamics=fitted {READ} horizon=3 figures=false hydra.run.dir=advice")
    assert_estimated(summary("advice"), states[-1])


def test_from_python_too_a_model_refuses_records_of_another_step():
    table = dated(7, ill=epidemic()[0][::7, 1])
    model = fitted(table, ["beta"], options={"likelihood": "least_squares"}, columns={"I": "ill"}).dynamics
    assert popctrl.read_records(model, table, {"I": "ill"}, population=PEOPLE).step == "1d"
    by_week = popctrl.read_records(GUESS, table, {"I": "ill"}, population=PEOPLE)
    for use in (lambda: popctrl.fit(model, by_week, ["beta"]), lambda: popctrl.ObservedDisturbance(model, by_week)):
        with pytest.raises(popctrl.PopctrlError, match="is 1w, but the model was fitted with steps of 1d"):
            use()
