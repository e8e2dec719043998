"""Autocorrelated residuals and overdispersion are reported, and widen the standard errors."""

import re
from pathlib import Path

import numpy as np
import pytest
from sample_epidemics import READ, START, dated, epidemic, fitted, noisy, weekly
from support import close, summary

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")

TWO_WAVES = weekly(epidemic(280, np.repeat([0.25, 0.07, 0.2], [40, 70, 170]))[1])


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "negative_binomial"])
def test_one_beta_over_two_waves_is_said_to_miss(likelihood):
    found = fitted(dated(7, cases=noisy(0.3 * TWO_WAVES, 0)), options={"likelihood": likelihood})
    assert found.intervals is None and "For new I it is too" in found.misfit


def test_a_miss_is_said_first_and_gets_no_interval(cli):
    dated(7, cases=noisy(0.3 * TWO_WAVES, 0)).to_csv("a.csv")
    said = cli(f"fit {READ} data.step=1d dynamics.xi=0 dynamics.theta=0.1 fit.parameters=[beta] hydra.run.dir=fit").out
    assert said.index("Read ") < said.index("misses the data") < said.index("estimate ")
    assert re.search(r"beta .* or more +does not hold", said) and summary("fit")["fit"]["intervals"] == {}
    assert "misses the data" in re.search(r'<p class="note.*', Path("fit/report.html").read_text("utf-8"))[0]


def test_counts_that_vary_too_much_widen_the_errors():
    table, options = dated(cases=noisy(0.3 * epidemic()[1], 2)), {"likelihood": "poisson", "initial_state": START}
    found = fitted(table, options=options)
    exact = fitted(table.assign(cases=found.expected_arrivals[1:, 0].numpy()), options=options)
    close(found.standard_errors["beta"], exact.standard_errors["beta"] * found.dispersion**0.5, 0, 1e-5)
    assert found.dispersion > 5
