import numpy as np
import pytest
from dense import Kriging, assert_close, dense_precision, dense_stencil

from upsweep.core.mesh import Mesh
from upsweep.kernels.field.barrier import Barrier
from upsweep.kernels.field.likelihood import terms
from upsweep.kernels.field.patch import Patch, observations
from upsweep.kernels.field.posterior import Posterior
from upsweep.kernels.field.prior import Coefficients, Prior
from upsweep.kernels.sequence.domain import Domain
from upsweep.kernels.sequence.dynamics import Rates, Transport

MESH = Mesh(np.cumsum([1, 1.5, 1, 2, 1, 1, 1.2]), np.cumsum([1.0, 1, 2, 1, 1, 1.4, 1, 1]), np.linspace(0.7, 1, 7))
MODEL = Coefficients(0.8, 0.5, 0.05, 1.3, 0.9, 0.3, 0.04)
RNG = np.random.default_rng(0)
LABELS = (np.add(*np.indices(MESH.shape)) > 6) + 2.0 * (RNG.random(MESH.shape) < 0.15)
BARRIER, AMPLITUDE = Barrier(LABELS, RNG.random(MESH.shape)), 0.3 * RNG.standard_normal(MESH.shape)


def slope_row(y, x, axis):
    ends = [(y + way * (axis == 0), x + way * (axis == 1)) for way in (-1, 1)]
    (y0, x0), (y1, x1) = (end if LABELS[end] == LABELS[y, x] else (y, x) for end in ends)
    row = np.zeros(MESH.shape)
    if (y0, x0) != (y1, x1):
        row[y0, x0], row[y1, x1] = np.array([-1, 1]) / np.hypot(
            MESH.y[y1] - MESH.y[y0], MESH.zonal[y] * (MESH.x[x1] - MESH.x[x0])
        )
    return row.ravel()


def test_heights_and_slopes_behind_a_barrier_equal_dense_algebra():
    rng = np.random.default_rng(1)
    rows, columns = np.nonzero(rng.random(MESH.shape) < 0.4)
    data = observations(y=MESH.y[rows], x=MESH.x[columns], value=rng.standard_normal(len(rows)), variance=0.1)
    y, x, axes = rng.integers(1, 6, 20), rng.integers(1, 7, 20), rng.integers(0, 2, 20)
    slopes = observations(y=MESH.y[y], x=MESH.x[x], value=rng.standard_normal(20), variance=0.3, group=axes)
    regressors = np.array([np.ones(MESH.shape), np.broadcast_to(MESH.x, MESH.shape)])
    patch = Patch(MESH, data, regressors, AMPLITUDE, barrier=BARRIER, slopes=slopes)
    picker = np.vstack([np.eye(LABELS.size)[rows * 8 + columns], *map(slope_row, y, x, axes)])

    def oracle(model):
        precision = dense_precision(MESH, model, AMPLITUDE, decay=np.exp(BARRIER.shelter).ravel(), labels=LABELS)
        noise = np.r_[data["variance"] + model[6], slopes["variance"]]
        return Kriging(precision, picker, np.r_[data["value"], slopes["value"]], noise, regressors)

    posterior, exact, evidence = Posterior(patch, MODEL), oracle(MODEL), terms(patch, MODEL).evidence()
    assert_close(posterior.mean.ravel(), exact.mean)
    assert_close(posterior.variance.ravel(), np.diag(exact.covariance))
    assert evidence.log_likelihood == pytest.approx(exact.log_likelihood(), rel=1e-9)
    sides = [[oracle(np.add(MODEL, way * step)).log_likelihood() for way in (1e-6, -1e-6)] for step in np.eye(7)]
    assert_close(evidence.gradient, np.subtract(*np.transpose(sides)) / 2e-6, 1e-5)


@pytest.mark.parametrize("model", [MODEL, MODEL._replace(tension=0, mass=0), MODEL._replace(bending=0, mass=0)])
def test_nothing_couples_two_labels_and_the_forcing_has_that_covariance(model):
    prior, (ny, nx) = Prior(MESH, model, AMPLITUDE, barrier=BARRIER), MESH.shape
    precision = dense_stencil(prior.precision())
    assert not precision[np.not_equal.outer(LABELS.ravel(), LABELS.ravel())].any()
    assert np.linalg.eigvalsh(precision)[0] > 0
    units = (np.split(unit, [2 * ny * nx]) for unit in np.eye(2 * ny * nx + 3 * (ny - 1) * (nx - 1)))
    root = np.array([prior.forcing(a.reshape(2, ny, nx), b.reshape(3, ny - 1, nx - 1), 0).ravel() for a, b in units])
    assert_close(root.T @ root, precision)


def test_neither_diffusion_nor_currents_cross_a_barrier():
    mesh, labels = Mesh.regular((9, 12)), np.tile(np.arange(12) == 5, (9, 1)) * 1.0
    patch = Patch(mesh, observations(value=[]), np.ones((1, 9, 12)), 0 * labels, barrier=Barrier(labels, 0 * labels))
    transport, warm = Transport(Domain(patch, MODEL)), np.zeros((1, 9, 12))
    warm[0, 4, 4] = 1
    spread = transport.diffused(warm, 3.0)
    assert (spread[..., :5] > 0).all()
    assert not spread[..., 5:].any()
    assert not transport.carried(warm, transport.departures(Rates(1, 0, 0, eastward=0.7), 0, 1), 3)[..., 5:].any()
