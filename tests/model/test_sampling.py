import numpy as np
import pytest
from scipy import stats

import wcmdp
from wcmdp.model.base import arrays_of
from wcmdp.model.sampling import moves_of, new_stream, next_counts

DRAWS = 200_000


def landings(row, n_arms, draws=DRAWS):
    model = wcmdp.TabularMDP([[row]] * len(row), np.zeros(len(row)))
    landed, taken = np.zeros((draws, len(row)), dtype=np.int64), np.zeros(len(row), dtype=np.int64)
    taken[0] = n_arms
    next_counts(moves_of(arrays_of(model)), taken, new_stream(np.random.default_rng(0)), landed)
    return landed


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (15, 0.5),
        (33, 0.28),
        (33, 0.5),
        (100, 0.02),
        (100, 0.97),
        (1000, 0.3),
        (10**9, 3e-9),
        (10**12, 0.4),
    ],
)
def test_counts_are_binomial(n, p):
    law, drawn = stats.binom(n, p), landings([p, 1 - p], n)[:, 0]
    edges = np.unique(law.ppf([0.001, *np.linspace(0.02, 0.98, 40), 0.999]))
    edges = edges[edges < n]
    seen = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
    assert stats.chisquare(seen, DRAWS * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4


@pytest.mark.parametrize("n_arms", [7, 5000])
def test_counts_are_multinomial(n_arms):
    row = np.array([0.05, 0.0, 0.5, 0.001, 0.2, 0.249])
    landed = landings(row, n_arms)
    assert (landed.sum(axis=1) == n_arms).all()
    assert not landed[:, 1].any()
    seen = row > 0
    assert stats.chisquare(landed.sum(axis=0)[seen], DRAWS * n_arms * row[seen]).pvalue > 1e-4
    assert np.cov(landed.T) / n_arms == pytest.approx(np.diag(row) - np.outer(row, row), abs=3e-3)
