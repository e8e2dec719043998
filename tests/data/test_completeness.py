"""How complete each count is: as given, and as learnt from a table's versions or its reporting triangle."""

import numpy as np
import pandas as pd
import pytest
from sample_filling import SEEN, by_age, model, newest, read, versions
from support import close, published

import popctrl
from popctrl.core.errors import SettingError
from popctrl.core.notes import taking_notes
from popctrl.data.completeness.chain_ladder import learnt_curve
from popctrl.data.completeness.of_records import with_completeness
from popctrl.forecasting.filtering.report_stream import ReportStream

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SHARES = [0.2, 0.6, 0.9]
EXACT = np.outer(np.arange(10, 22) * 100, [*SHARES, 1])


def completed(records, **settings):
    with taking_notes(said := []):
        found = with_completeness(model(), records, popctrl.Reports(**settings))[0].completeness
    return found, " ".join(note.text for note in said)


@pytest.mark.parametrize("gap", [1, 7])
def test_given_shares_count_back_from_the_last_row(gap):
    found, said = completed(read(newest(EXACT, gap)), completeness=SHARES, revision=[0.3])
    close(found.shares[::gap, -1][-4:], [1, 0.9, 0.6, 0.2], 0)
    close(found.log_sd[::gap, -1][-2:], [0, 0.3], 0)
    assert "20% ± 6%, 60%, 90% complete" in said and "last 3 counts" in said


def test_given_shares_are_doubted_unless_they_are_said_to_be_exact():
    records = read(newest(EXACT))
    close(completed(records, completeness=SHARES)[0].log_sd[-4:, -1], [0, 0.03, 0.12, 0.24], 1e-12)
    assert not completed(records, completeness=SHARES, revision=[0])[0].log_sd.any()


def test_rows_that_data_end_leaves_out_still_count():
    found, _ = completed(read(newest(EXACT), end="2031-01-14"), completeness=SHARES)
    close(found.shares[-2:, -1], [1, 0.9], 0)


def test_a_count_of_which_nothing_is_in_is_left_out():
    records = read(newest(EXACT))
    stream = ReportStream.of(model(), records, popctrl.Reports(completeness=[0, 0.6, 0.9]))
    close(stream.values[-3:-1, 0] * stream.population, EXACT[-3:-1, -1], 1e-9)
    assert stream.values[-1].isnan().all() and "1 of them, which" in completed(records, completeness=[0, 0.6])[1]


def test_a_week_of_days_has_the_variance_of_their_sum():
    stream = ReportStream.of(model(), read(newest(EXACT)), popctrl.Reports(completeness=SHARES)).pooled(7, 12)
    assert float(stream.values[-1]) * stream.population == pytest.approx(EXACT[-7:, -1].sum())
    assert float(7 / stream.completeness[-1]) == pytest.approx(4 + sum(1 / share for share in SHARES))


@pytest.mark.parametrize(("gap", "first"), [(1, 0), (7, 0), (1, 10)])
def test_exact_revisions_are_learnt_exactly_even_from_two_versions(gap, first):
    found, said = completed(read(versions(EXACT, gap, first)))
    close(found.curves["new I"].shares, SHARES, 1e-12)
    close(found.shares[::gap, -1][-4:], [1, 0.9, 0.6, 0.2], 1e-12)
    assert ("too few to tell" in said) == bool(first)


def test_a_restatement_of_the_whole_table_is_no_filling():
    table = versions(np.outer([1000] * 40, [*SHARES, 1]), first=25)
    restated = table.assign(cases=table.cases * (1 + (table.as_of > "2031-02-07")))
    close(completed(read(restated))[0].curves["new I"].shares, SHARES, 1e-12)


def test_a_triangle_gives_what_its_versions_do():
    filled = by_age(np.random.default_rng(0), [500] * 12, SHARES, 0.3)
    added = np.diff(filled, prepend=0).astype(float)
    added[np.add.outer(np.arange(12), np.arange(4)) >= 12] = np.nan
    table = pd.DataFrame(added, columns=[f"cases_{age}d" for age in range(4)]).assign(date=newest(filled).date)
    triangle = popctrl.read_records(model(), table, time="date", triangle=True, **SEEN)
    assert completed(triangle)[0].curves == completed(read(versions(filled)))[0].curves


def test_later_versions_change_nothing_that_was_learnt_before():
    table = versions(by_age(np.random.default_rng(1), [500] * 12, SHARES, 0.3))
    then = completed(read(table[table.as_of <= "2031-01-12"]))[0].curves
    assert completed(read(table, known_on="2031-01-12"))[0].curves == then != completed(read(table))[0].curves


@pytest.mark.parametrize(("count", "revision"), [(30, 0), (5000, 0.4)])
def test_the_learnt_uncertainty_covers_the_final_count(count, revision):
    rng, ages, errors = np.random.default_rng(2), np.subtract.outer(np.arange(25), np.arange(25)), []
    for _ in range(200):
        filled = by_age(rng, rng.poisson(count, 25), [0.4, 0.8], revision)
        values = np.where(ages >= 0, filled[np.arange(25), ages.clip(0, 2)], np.nan)
        curve, (early, _, final) = learnt_curve(values, ages, 1), filled[-1]
        share, sd = curve.shares[0], curve.revision[0]
        errors.append((early / share / final - 1) / (sd**2 + (1 - share) / share / final) ** 0.5)
    assert abs(np.mean(errors)) < 0.2 and 0.9 <= np.mean(np.abs(errors) < 1.96) <= 0.99


def test_a_completeness_of_one_turns_the_learning_off():
    records = read(versions(EXACT))
    assert with_completeness(model(), records, popctrl.Reports())[0].is_filling
    assert not with_completeness(model(), records, popctrl.Reports(completeness=[1]))[0].is_filling


def test_a_list_is_for_new_cases_and_a_name_may_be_for_a_level():
    table = newest(EXACT).assign(dead=np.arange(12))
    records = popctrl.read_records(model(), table, {"R": "dead"}, **SEEN)
    assert list(completed(records, completeness=SHARES)[0].curves) == ["new I"]
    close(completed(records, completeness={"R": [0.5]})[0].shares[-1], [1, 1, 0.5, 1], 0)
    with pytest.raises(SettingError, match="'S' is unknown"):
        completed(records, completeness={"S": [0.5]})
    with pytest.raises(SettingError, match="has 2 entries for I"):
        completed(records, completeness=[0.5], revision=[0.1, 0.1])
    with pytest.raises(SettingError, match="sample's shares need no completing"):
        completed(popctrl.read_records(model(), table.assign(S=90, I=9, R=1)), completeness=[0.5])


def test_a_published_triangle_gives_the_shares_of_its_last_year():
    path = published("reporting_triangle-icosari-sari.csv")
    table = pd.read_csv(path).query("age_group == '00+'").filter(like="value").dropna().tail(40)
    reading = {"new": {"I": "value"}, "where": {"age_group": "00+"}, "time": "date", "population": 84e6}
    found, _ = completed(popctrl.read_records(model(), path, triangle=True, **reading))
    close(
        found.curves["new I"].shares[:3],
        (table.cumsum(axis=1).div(table.sum(axis=1), axis=0)).mean()[:3].tolist(),
        0.04,
    )
