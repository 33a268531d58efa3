import numpy as np
import pytest
from scipy import special, stats

from upsweep.core.link import Link
from upsweep.core.mesh import Mesh
from upsweep.core.quantities import Quantity
from upsweep.kernels.field.censoring import NONE_YET, settled
from upsweep.kernels.field.patch import INSIDE_MARGIN, Patch, observations
from upsweep.kernels.field.pilot import Pilot, Shape
from upsweep.kernels.field.posterior import Posterior
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.scores import SCORES, score_sums
from upsweep.kernels.tree.cholesky import Cholesky

LINKS = [
    Link("none", 0, 1, 0.05, 0.9),
    Link("sqrt", 0, np.inf, 0.02),
    Link("log", 0, np.inf, 0.01, straight=5),
    Link("logit", 0, 100, 0.05, 99.5),
]
QUANTILES = special.ndtri((np.arange(400_000) + 0.5) / 400_000)


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link.kind)
def test_moments_and_scores_equal_brute_force(link):
    for mean, sd in (0.3, 0.5), (-0.4, 0.3), (1.0, 1.5):
        values = link.back(mean + sd * QUANTILES)
        assert np.ravel(link.moments(np.array([mean]), np.array([sd]))) == pytest.approx(
            [values.mean(), values.std()], rel=3e-3
        )
        truth = values[300_000]
        crps = np.abs(values - truth).mean() - np.mean(values * (2 * special.ndtr(QUANTILES) - 1))
        found = dict(zip(SCORES, score_sums(link, *np.array([[mean], [sd], [0], [truth]])), strict=True))
        assert found["crps"] == pytest.approx(crps, rel=0.02, abs=1e-3)


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link.kind)
def test_a_link_is_undone_stored_and_differentiated(link):
    values = np.array([0.1, 0.6, 0.85] + [30.0] * (link.high > 30))
    assert link.back(link.forward(values)) == pytest.approx(values)
    assert link.slope(values) == pytest.approx((link.forward(values + 1e-7) - link.forward(values)) / 1e-7, rel=1e-4)
    assert Link.of_notes(link.notes()) == link


@pytest.mark.parametrize(
    ("name", "attrs", "kinds"),
    [
        ("rain (mm)", {}, "is_amount"),
        ("rain_anomaly", {}, ""),
        ("x", {"standard_name": "sea_ice_area_fraction"}, "is_amount is_share"),
        ("q", {"standard_name": "specific_humidity"}, ""),
        ("wind_dir", {"units": "degree"}, "is_direction"),
        ("solar_zenith", {"units": "degree"}, ""),
        ("dir", {"units": "m"}, ""),
        ("t", {"units": "kelvin"}, "is_temperature"),
        ("terrain", {}, ""),
        ("WindDirection", {}, "is_direction"),
        ("aspect", {}, "is_direction"),
        ("eastward_wind_speed", {}, ""),
    ],
)
def test_names_and_units_tell_the_quantity(name, attrs, kinds):
    quantity = Quantity.of(name, attrs)
    found = [kind for kind in ("is_amount", "is_share", "is_temperature") if getattr(quantity, kind)]
    assert found + ["is_direction"] * quantity.is_direction(2, 355) == kinds.split()


def test_stand_ins_give_the_posterior_that_rejection_sampling_does():
    rng, shape, model = np.random.default_rng(0), (6, 6), Coefficients(0.6, 0.6, 0.15, 1, 1, 0, 0.04)
    y, x = np.array([[0, 1, 1, 3, 4, 5, 2], [0, 1, 2, 3, 1, 5, 5]], float)
    rows = observations(y=y, x=x, value=[0.9, 0, 0, 0, 0.4, 0, 0.2], side=[0, -1, -1, -1, 0, -1, 0], id=np.arange(7))
    on, plain = rows["side"] != 0, Patch(Mesh.regular(shape), rows, np.zeros((0, *shape)), np.zeros(shape))
    seen = Posterior(Patch(plain.mesh, rows[~on], plain.regressors, plain.log_amplitude).standalone(), model)
    draws = (seen.mean + Cholesky(seen.system.information).draws(rng, 60_000))[:, *INSIDE_MARGIN]
    readings = draws[:, y[on].astype(int), x[on].astype(int)] + 0.2 * rng.normal(size=(len(draws), on.sum()))
    kept = draws[(readings <= 0).all(axis=1)]
    assert len(kept) > 1000

    NONE_YET.stand_in(rows)
    rows["extra_variance"] = rows["stand_in"]
    for _ in range(4):
        plain, found = settled(plain, model, 10)
    assert np.abs(found.mean[INSIDE_MARGIN] - kept.mean(axis=0)).max() < 0.06
    assert np.sqrt(found.variance[INSIDE_MARGIN]) == pytest.approx(kept.std(axis=0), rel=0.1)


def test_the_pilot_kriges_as_dense_algebra_does_and_finds_the_noise():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 30, (900, 2))
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 10) + 0.09 * np.eye(900)
    values = stats.multivariate_normal(cov=covariance).rvs(random_state=rng)
    pilot = Pilot.of(places, np.zeros(900), 900)
    unit = -np.expm1(-pilot.spacing / 10)
    kriging, members = pilot.kriging(Shape(1.0, 10 / pilot.spacing, 0.09 / unit)), pilot.members[500]
    system = np.pad(covariance[np.ix_(members[1:], members[1:])], (0, 1), constant_values=1)
    system[-1, -1] = 0
    wanted = np.r_[covariance[members[0], members[1:]], 1]
    weights = np.linalg.solve(system, wanted)
    assert kriging.weights[500] == pytest.approx(weights[:-1], abs=1e-9)
    assert kriging.variances[500] * unit == pytest.approx(1.09 - weights @ wanted)
    shape, unit = pilot.likeliest(values)
    assert (shape.nugget * unit) ** 0.5 == pytest.approx(0.3, abs=0.06)
