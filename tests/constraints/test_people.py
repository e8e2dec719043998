import pandas as pd
import pytest

import popctrl

SIR = popctrl.with_observables(popctrl.SIR(), {"beds": "0.03 * I", "per_million": "1e6 * I", "ever": "I + R"})


@pytest.mark.parametrize(
    ("text", "share"),
    [
        ("1200 people", 0.006),
        ("1200people", 0.006),
        ("1,200 People", 0.006),
        ("1.2e3 people", 0.006),
        ("1 people", 5e-6),
        ("30 per 100000", 3e-4),
        ("30 people per 100,000", 3e-4),
        ("2.5 per 100k", 2.5e-5),
    ],
)
def test_text_becomes_a_share(text, share):
    given = {"ceiling": {"I": text, "beds": text}, "floor": {"ever": text}, "final": {"R": [None, text]}}
    limits = popctrl.Limits(SIR, **given, population=200_000)
    found = [*limits.ceiling.values(), limits.floor["ever"], limits.final["R"][1]]
    assert found == pytest.approx([share] * 4, rel=1e-12)
    assert limits.in_people == {"I", "beds", "ever", "R"}


@pytest.mark.parametrize(
    ("ceiling", "population", "message"),
    [
        ({"I": 1200}, 1e5, "ceiling.I: got 1200; I is a share.*'1200 people'"),
        ({"I": "1200 people"}, None, "population is not known"),
        ({"I": "1200 people"}, 1000, "more than the whole population of 1,000"),
        ({"I": "0 per 0"}, None, "more than the whole"),
        ({"I": "1200 beds"}, 1e5, "such as '1200 people'"),
        ({"I": "0,125 per 1000"}, 1e5, "such as '1200 people'"),
        ({"I": "0 people"}, 1e5, "above 0"),
        ({"per_million": "1200 people"}, 1e5, "per_million is no share"),
    ],
)
def test_a_level_that_cannot_be_meant_is_refused(ceiling, population, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        popctrl.Limits(SIR, ceiling=ceiling, population=population)


def test_a_bare_count_for_an_observable_that_is_a_share_gets_a_warning():
    with pytest.warns(popctrl.PopctrlWarning, match="beds seems to be a share.*'1200 people'"):
        assert popctrl.Limits(SIR, ceiling={"beds": 1200}).ceiling == {"beds": 1200}


def test_a_model_in_counts_keeps_its_bare_numbers():
    fish = popctrl.Equations({"N": 900}, {"catch": [0, 1]}, {"N": "-0.1 * catch * N"}, on_simplex=False)
    assert popctrl.Limits(fish, ceiling={"N": 1200}, population=1e5).ceiling == {"N": 1200}
    with pytest.raises(popctrl.PopctrlError, match="its own unit"):
        popctrl.Limits(fish, ceiling={"N": "1200 people"}, population=1e5)


def test_a_run_counts_in_its_population():
    experiment = popctrl.compose(["policy=mpc", "population=5000", "limits.ceiling.I=1200 people", "horizon=5"])
    assert experiment.scenario.limits.ceiling == {"I": 0.24}


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_records_keep_the_last_population_and_the_tables_spelling():
    table = pd.DataFrame({"day": [1, 2, 3], "location": "06", "cases": [3, 5, 8], "size": [1000, 1000, 1100]})
    records = popctrl.read_records(SIR, table, new={"I": "cases"}, population="size", where={"location": "06"})
    assert (records.population, records.selection) == (1100, {"location": "06"})
    assert (records.columns["new I"].heading, records.columns["new I"].is_integer) == ("cases", True)
