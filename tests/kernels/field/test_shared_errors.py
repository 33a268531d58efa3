from dataclasses import replace

import numpy as np
import pytest
from dense import Kriging, assert_close, dense_bilinear, dense_precision
from scipy import linalg

from upsweep.core.mesh import Mesh
from upsweep.kernels.field import likelihood, passes
from upsweep.kernels.field.passes import Passes, PassPaths
from upsweep.kernels.field.patch import Patch, observations
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.field.shared import PassErrors

MODEL, ERRORS = Coefficients(0.6, 0.5, 0.1, 1.0, 1.0, 0.0, 0.2), PassErrors(0.5, 0.1, 0.3, 0.4, 1.5)


def patch_with(errors):
    rng, mesh = np.random.default_rng(0), replace(Mesh.regular((11, 13)), poles=(-200.0, 200.0))
    group, y = np.repeat(np.arange(6), 20), rng.uniform(0, 10, 120)
    rows = observations(y=y, x=2 + 1.6 * group + (-1) ** group * (y - 5) / 3, group=group, value=rng.normal(size=120))
    paths = PassPaths.of([PassPaths.sums(mesh, rows)])
    return Patch(mesh, rows, np.ones((1, 11, 13)), rng.normal(0, 0.2, (11, 13)), passes=Passes(errors, paths))


def test_the_likelihood_of_shared_errors_equals_dense_algebra():
    patch = patch_with(ERRORS)
    shared, (rows, mesh) = patch.shared.matrix.toarray(), (patch.data, patch.mesh)
    count, precision = shared.shape[1], dense_precision(mesh, MODEL, patch.log_amplitude)
    oracle = Kriging(
        linalg.block_diag(precision, np.eye(count)),
        np.hstack([dense_bilinear(mesh.y, mesh.x, rows["y"], rows["x"]), shared]), rows["value"], np.full(120, 0.2),
        np.r_[np.ones(len(precision)), np.zeros(count)][None],
    )  # fmt: skip
    of_mass = dense_precision(mesh, MODEL._replace(mass=1.1), patch.log_amplitude) - precision
    changes = [linalg.block_diag(0 * precision, -np.diag(1.0 * (patch.shared.kinds == kind))) for kind in range(4)]
    gradient, information = oracle.derivatives([linalg.block_diag(of_mass, np.zeros((count, count))), *changes])
    evidence, order = likelihood.terms(patch, MODEL).evidence(), [2, 7, 8, 9, 10, 6]
    assert evidence.log_likelihood == pytest.approx(oracle.log_likelihood())
    assert_close(evidence.gradient[order], gradient)
    assert_close(evidence.information[np.ix_(order, order)], information)


def test_too_many_coefficients_count_as_noise_that_is_still_fitted(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_SPANNING", 7)
    assert set(patch_with(ERRORS).shared.kinds) == {0, 1, 2}
    here, there = (
        likelihood.terms(patch_with(replace(ERRORS, long_arc_sd=sd)), MODEL).evidence()
        for sd in 0.3 * np.exp([0, 5e-6])
    )
    assert (there.log_likelihood - here.log_likelihood) / 1e-5 == pytest.approx(here.gradient[10], rel=1e-3)
