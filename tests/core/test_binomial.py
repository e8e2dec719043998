import numpy as np
import torch
from scipy import stats

from popctrl.core import binomial


def test_the_quantiles_are_scipys_own_and_mostly_found_without_it(monkeypatch):
    rng, size = np.random.default_rng(0), 20_000
    n = np.floor(10 ** rng.uniform(-0.5, 7, size))
    p = np.choose(rng.integers(4, size=size), [10 ** rng.uniform(-9, 0, size), rng.random(size), 0, 1])
    q = rng.random(size)
    n[:3], p[:3] = [1e12, np.nan, -1], 0.3
    q[3:2000] = stats.binom.cdf(np.rint(n * p), n, p)[3:2000].clip(2.0**-53, 1 - 2.0**-53)  # right on a jump
    expected, asked, ppf = stats.binom.ppf(q, n, p), [], stats.binom.ppf
    monkeypatch.setattr(stats.binom, "ppf", lambda q, n, p: asked.append(int((p < 1).sum())) or ppf(q, n, p))
    found = binomial.binomial(*map(torch.from_numpy, (n, p, q)))
    np.testing.assert_array_equal(found, expected)
    assert sum(asked) < 0.1 * size
