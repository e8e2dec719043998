"""Days after the last real report never become zeros unnoticed, and a small outbreak keeps its true zeros."""

import numpy as np
import pandas as pd
import pytest
from sample_filling import SEEN, START, by_age, model, newest, read, versions
from sample_filling import epidemic as sample_epidemic
from support import close, tensor

import popctrl
from popctrl.core.errors import SettingError
from popctrl.core.notes import Severity, taking_notes
from popctrl.data.completeness.of_records import with_completeness
from popctrl.fitting.right_truncation import warn_of_truncation
from popctrl.tables.line_lists.reporting_gaps import final_gap

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
TODAY = 29
DELAYS = [0.2, 0.3, 0.3, 0.2]


def day(number):
    return str((START + pd.Timedelta(days=number)).date())


def cases(rate, district="A"):
    """A line list with the same number of cases on each day, extracted on day `TODAY`."""
    onset = np.repeat(np.arange(TODAY + 1), rate)
    reported = onset + np.random.default_rng(rate).choice(len(DELAYS), len(onset), p=DELAYS)
    rows = [(district, day(a), day(b)) for a, b in zip(onset, reported, strict=True) if b <= TODAY]
    return pd.DataFrame(rows, columns=["district", "onset", "reported"])


def with_row(table, *row):
    return pd.concat([table, pd.DataFrame([row], columns=table.columns)], ignore_index=True)


def noting(work):
    """The result of some work, its critical notes, and its other warnings."""
    with taking_notes(said := []):
        result = work()
    return result, *(" ".join(n.text for n in said if n.severity is s) for s in (Severity.CRITICAL, Severity.WARNING))


def listed(table, **keys):
    keys = {"as_of": "reported", "where": {"district": "A"}} | keys
    return noting(lambda: popctrl.read_records(model(), table, line_list=True, time="onset", **SEEN, **keys))


def same(records, expected):
    assert records.times == expected.times
    both = [with_completeness(model(), each, popctrl.Reports())[0] for each in (records, expected)]
    close(*(each.arrivals.values[1:] for each in both), 0)
    if expected.versions:
        close(*(each.completeness.shares for each in both), 0)


LARGE, SMALL = cases(100), cases(4)


@pytest.mark.parametrize("district", ["A", "B"])
@pytest.mark.parametrize(("onset", "reported"), [(20, 30), (28, 32), (10, 43), (20, 400), (33, 35)])
def test_a_stray_date_of_report_is_named_and_does_not_move_today(district, onset, reported):
    records, critical, warned = listed(with_row(LARGE, district, day(onset), day(reported)))
    same(records, listed(LARGE)[0])
    assert f"row {len(LARGE) + 2} is dated as late as {day(reported)}" in warned and not critical


@pytest.mark.parametrize("as_of", ["reported", None])
def test_a_stray_date_of_onset_does_not_move_today(as_of):
    records, critical, warned = listed(with_row(LARGE, "A", day(40), day(25)), as_of=as_of)
    same(records, listed(LARGE, as_of=as_of)[0])
    assert f"row {len(LARGE) + 2} is" in warned and "not counted" in warned and not critical


def test_a_stray_date_in_a_small_list_is_a_critical_doubt_with_a_way_out():
    table = with_row(SMALL, "A", day(20), day(43))
    records, critical, _ = listed(table)
    assert records.times[-1] == day(43) and f"row {len(table) + 1} is" in critical
    assert f"data.known_on={day(TODAY)}" in critical
    records, critical, warned = listed(table, known_on=day(TODAY))
    same(records, listed(SMALL)[0])
    assert not critical + warned and not listed(table, absent="zero")[1]


def test_a_district_that_uploads_late_is_read_as_it_last_stood():
    table = pd.concat([LARGE[LARGE.reported <= day(26)], cases(5, "B")])
    records, critical, warned = listed(table)
    same(records, listed(LARGE, known_on=day(26))[0])
    assert f"no reports from after {day(26)} to {day(TODAY)}" in warned and not critical
    assert f"data.end={day(26)}" in listed(table, as_of=None)[1]
    assert f"data.known_on={day(26)}" in listed(table, absent="zero")[1]


@pytest.mark.parametrize("as_of", ["reported", None])
def test_an_end_beyond_the_file_invents_no_zeros_unnoticed(as_of):
    records, critical, warned = listed(LARGE, end=day(36), as_of=as_of)
    same(records, listed(LARGE, as_of=as_of)[0])
    assert "data.end lies after the last real report" in warned and not critical
    assert "data.end lies after the last real report" in listed(SMALL, end=day(36), as_of=as_of)[1]
    records, critical, warned = listed(SMALL, end=day(36), as_of=as_of, absent="zero")
    assert records.times[-1] == day(36) and not critical + warned


def test_the_counts_age_during_true_zero_days_up_to_the_end():
    records, critical, warned = listed(SMALL, end=day(36), known_on=day(36))
    assert records.versions.dates[-1] == day(36) and not critical + warned
    shares = with_completeness(model(), records, popctrl.Reports(completeness=[0.2, 0.5]))[0].completeness.shares
    close(shares[-3:, -1], [1, 0.5, 0.2], 0)


def test_small_and_ending_outbreaks_seldom_look_silenced():
    rng, days, found = np.random.default_rng(0), np.arange(70), []
    for _ in range(2000):
        wave = rng.choice([3, 10, 50]) * np.exp(-abs(days - rng.uniform(10, 60)) / rng.uniform(2, 10))
        means = wave if rng.random() < 0.5 else np.full(70, rng.choice([0.1, 0.5, 1, 3]))
        counts = rng.poisson(means * rng.gamma(5, 1 / 5, 70))
        if counts.any():
            found.append(final_gap(np.repeat(days, counts), 69, are_reports=True))
    assert np.mean([each.is_doubtful for each in found]) < 0.005 and not any(each.is_certain for each in found)


def test_stray_dates_in_tables_of_counts_are_critical():
    table = versions(np.outer([1000] * 12, [0.2, 0.6, 1]))
    assert not noting(lambda: read(table))[1]
    table.loc[len(table) - 5, "as_of"] = pd.Timestamp(day(20))
    assert f"data.known_on={day(11)}" in noting(lambda: read(table))[1]
    table = pd.DataFrame({"date": map(day, [*range(20), 25]), "cases": 100})
    assert f"data.end={day(19)}" in noting(lambda: read(table, absent="zero"))[1]
    assert not noting(lambda: read(table.assign(cases=1), absent="zero"))[1]


def is_alarmed(table, shares=None):
    records, reports = with_completeness(model(), read(table), popctrl.Reports(completeness=shares))
    return "sudden fall" in noting(lambda: warn_of_truncation(model(), records, reports, tensor([0.9, 0.1, 0])))[1]


def test_a_fall_that_remains_after_completing_is_warned_of():
    rng, shares, right = np.random.default_rng(0), [0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9], []
    for days in range(30, 150, 4):
        table = newest(by_age(rng, sample_epidemic(rng, days)[1], shares, 0.3))
        right.append(is_alarmed(table, shares))
        if days % 20 == 10:
            assert is_alarmed(table, [0.3, 0.6, 0.9])
            for zeros in (1, 3, 13):
                padding = pd.DataFrame({"date": pd.date_range(day(days), periods=zeros), "cases": 0})
                assert is_alarmed(pd.concat([table, padding]), shares) and is_alarmed(pd.concat([table, padding]))
    assert not any(right)


@pytest.mark.parametrize(
    ("shares", "meant"),
    [
        ([0.05, 0.1, 0.13, 0.14, 0.13, 0.11, 0.09, 0.07, 0.05, 0.04, 0.03, 0.03, 0.02, 0.01], "[0.05,0.15,0.28,0.42,"),
        ([0.3, 0.36, 0.34], "[0.3,0.66,1]"),
        ([0.05, 0.1, 0.13, 0.11, 0.08], "[0.05,0.15,0.28,0.39,0.47]"),
        ([0.9, 0.82, 0.74], "which falls"),
    ],
)
def test_a_completeness_that_falls_is_refused(shares, meant):
    with pytest.raises(SettingError) as error:
        popctrl.Reports(completeness={"I": shares})
    assert meant in str(error.value)


def test_a_rising_completeness_that_adds_up_to_one_is_a_critical_doubt():
    def said(shares):
        return noting(lambda: with_completeness(model(), records, popctrl.Reports(completeness=shares)))[1]

    records = read(newest(np.full((9, 1), 100)))
    assert "observation.completeness=[0.2,0.5,1]" in said([0.2, 0.3, 0.5])
    assert not any(map(said, ([0.2, 0.3, 0.5, 1], [0.1, 0.9], [1], [0.5, 0.93, 0.9], [1.2, 1.05])))
