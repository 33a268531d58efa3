import numpy as np
import pytest
from scipy.signal import lfilter

from upsweep.kernels.mixing import bulk_ess, r_hat, tail_ess

pytestmark = pytest.mark.filterwarnings("error")


def autoregressive(correlation, chains=4, length=500, quantities=1):
    noise = np.random.default_rng(0).standard_normal((chains, length, quantities))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


def diagnostics(draws):
    return np.stack([r_hat(draws), bulk_ess(draws), tail_ess(draws)], axis=1)


def by_chain(*values):
    return np.array(values)[:, None, None]


CHAINS = {
    "correlated": autoregressive(0.8),
    "antithetic": autoregressive(-0.7),
    "stuck": autoregressive(0.5, length=60).repeat(7, axis=1),
    "shifted": autoregressive(0.5) + by_chain(0, 0, 0, 2),
    "stretched": autoregressive(0.5) * by_chain(1, 1, 1, 3),
    "odd": autoregressive(0.6, chains=3, length=101),
    "short": autoregressive(0.6, length=11),
}
# Recorded from ArviZ 0.23.4: rhat, ess(method="bulk") and ess(method="tail").
ARVIZ = {
    "correlated": (1.01625481058, 198.75420935, 345.516693391),
    "antithetic": (1.00265453921, 6602.05999133, 1566.19976883),
    "stuck": (1.03468620939, 73.2448994912, 114.472946029),
    "shifted": (1.30290405873, 10.6644835522, 41.5262640259),
    "stretched": (1.16902959642, 730.504740552, 34.0696333463),
    "odd": (1.0122787934, 81.8629280961, 131.282820705),
    "short": (1.39563344403, 16.2256399217, 17.4927113703),
}


@pytest.mark.parametrize("name", CHAINS)
def test_agrees_with_arviz(name):
    np.testing.assert_allclose(diagnostics(CHAINS[name])[0], ARVIZ[name], rtol=1e-9)


@pytest.mark.parametrize(("correlation", "chains"), [(-0.3, 4), (0, 4), (0.7, 4), (0.7, 1)])
def test_bulk_ess_is_the_analytic_one_of_an_autoregression(correlation, chains):
    draws = autoregressive(correlation, chains, length=20_000 // chains, quantities=4)
    assert bulk_ess(draws).mean() == pytest.approx(20_000 * (1 - correlation) / (1 + correlation), rel=0.1)


def test_a_shifted_chain_is_caught_in_its_own_quantity():
    draws = autoregressive(0.3, quantities=2)
    draws[0, :, 1] += 1.5
    mixed, shifted = r_hat(draws)
    assert mixed < 1.01
    assert shifted > 1.1


def test_a_single_chain_is_judged_by_its_halves():
    draws = autoregressive(0.3, chains=1, length=2000, quantities=2)
    draws[:, 1000:, 1] += 1.5
    steady, drifting = r_hat(draws)
    assert steady < 1.01
    assert drifting > 1.1


def test_a_constant_has_no_r_hat_and_all_its_draws():
    np.testing.assert_array_equal(diagnostics(np.full((2, 50, 1), 0.1)), [[np.nan, 100, 100]])


def test_chains_frozen_apart_have_infinite_r_hat():
    assert r_hat(by_chain(0.1, 0.7).repeat(50, axis=1))[0] == np.inf


def test_a_nan_spoils_only_its_own_quantity():
    draws = autoregressive(0.3, quantities=2)
    draws[1, 7, 0] = np.nan
    assert np.isnan(diagnostics(draws)).tolist() == [[True] * 3, [False] * 3]


def test_three_draws_are_too_few():
    assert np.isnan(diagnostics(autoregressive(0.3, length=3))).all()


def test_draws_need_three_axes():
    with pytest.raises(ValueError, match="chain, draw, quantity"):
        r_hat(np.zeros((4, 100)))
