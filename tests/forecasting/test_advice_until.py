"""Advice under a stopping condition, which begins to count where the record ends."""

from functools import partial

import pandas
import pytest
from support import close

import popctrl
from popctrl.experiments.notebook import as_text
from popctrl.experiments.results.advice import AdviceResults

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def advised(until, horizon=8, **settings):
    """Advise on a stock that was 5, 3, 1, 2, 3 and grows by 1 - h. The policy harvests 0.5."""
    model = popctrl.Equations({"x": 5}, {"h": [0, 3]}, next={"x": "x + 1 - h"}, on_simplex=False)
    table = pandas.DataFrame({"year": range(2001, 2006), "x": [5, 3, 1, 2, 3], "h": [3, 3, 0, 0, 0]})
    records = popctrl.read_records(model, table, {"x": "x"}, controls={"h": "h"})
    cost = popctrl.FormulaCost(model, "1 + h", "10 * x", "x", 0.5, until=until)
    return popctrl.advise(
        model, records, cost, horizon, policy=lambda _: popctrl.ConstantPolicy(model, [0.5]), **settings
    )


def test_the_record_stops_nothing_and_the_plan_ends_at_its_stop():
    advice = advised("x > 4.2")
    assert [run.stopping_step.item() for run in advice.courses.values()] == [4, 3]
    close(advice.projection.costs[0], [1.5, 0.75, 0.375 + 45 / 8 + 4, 0, 0, 0, 0, 0], atol=1e-12)
    assert advice.to_frame("plan")["after"].tolist() == ["2005", "2006", "2007"]
    assert advised("x < 1.5").projection.stopping_step.isinf()
    assert AdviceResults(advice).results().policies["advised"].peak == {"x": 4}
    assert "after 3 steps" in as_text(advice)
    assert AdviceResults(advice).pictures()


def test_a_condition_that_holds_today_is_refused():
    with pytest.raises(popctrl.SettingError, match="holds already where the decisions begin, at x=3"):
        advised("x == 3")


def test_an_estimate_gives_the_chance_of_a_stop():
    advice = advised("x > 5", horizon=4, estimator=partial(popctrl.KalmanFilter))
    chances = {name: each.stopped for name, each in advice.prospects.items()}
    assert 0 < chances["advised"] < chances["doing_nothing"] <= 1
    assert f"{chances['advised']:.0%}" in next(
        line for line in as_text(advice).splitlines() if "chance of a stop" in line
    )
    assert AdviceResults(advice).pictures()
