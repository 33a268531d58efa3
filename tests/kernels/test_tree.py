import numpy as np
import pytest
from dense import assert_close, dense_stencil

from upsweep.core.tree_plan import plan_tree
from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import Cholesky


def random_stencil(rng, shape, radius):
    stencil = np.zeros((len(stencils.offsets(radius)), *shape))
    for plane, offset in zip(stencil, stencils.offsets(radius), strict=True):
        here, _ = stencils.pair_slices(shape, *offset)
        plane[here] = rng.uniform(-1, 0.3, plane[here].shape)
    stencil[0] = stencils.multiply(np.abs(stencil), np.ones(shape)) + 0.01
    return stencil


SHAPES = [(1, 1), (1, 40), (37, 1), (2, 3), (40, 41), (4, 150)]


@pytest.mark.parametrize("radius", [1, 2])
@pytest.mark.parametrize("seed", range(24))
def test_tree_equals_dense_algebra(seed, radius):
    rng = np.random.default_rng(seed)
    shape = SHAPES[seed] if seed < len(SHAPES) else tuple(rng.integers(1, 30, 2))
    stencil = random_stencil(rng, shape, radius)
    matrix = dense_stencil(stencil)
    inverse = np.linalg.inv(matrix)
    fields = rng.normal(size=(3, *shape))

    tree = Cholesky(stencil, tile=int(rng.integers(1, 45)), leaf_pixels=int(rng.integers(1, 120)))

    explained = Cholesky(stencil, tile=9, keep=False, vectors=fields).explained
    assert_close(explained, fields.reshape(3, -1) @ inverse @ fields.reshape(3, -1).T, 1e-12)
    assert_close(tree.log_determinant, np.linalg.slogdet(matrix)[1], 1e-12)
    assert_close(tree.solve(fields).reshape(3, -1), fields.reshape(3, -1) @ inverse, 1e-12)
    assert_close(dense_stencil(tree.inverse()), inverse * (matrix != 0), 1e-12)


def test_wide_strips_solve_the_system():
    rng = np.random.default_rng(0)
    stencil = random_stencil(rng, (150, 171), 2)
    tree = Cholesky(stencil, tile=80)
    fields = rng.normal(size=(2, 150, 171))
    assert_close(stencils.multiply(stencil, tree.solve(fields)), fields, 1e-12)
    assert stencils.trace_of_product(stencil, tree.inverse()) == pytest.approx(150 * 171, rel=1e-12)
    assert Cholesky(stencil, keep=False).log_determinant == pytest.approx(tree.log_determinant, rel=1e-12)


@pytest.mark.parametrize(("count", "leaf_pixels"), [(1, 24), (11, 200), (11, 24)])
def test_small_and_large_nodes_take_few_and_many_vectors(count, leaf_pixels):
    rng, shape = np.random.default_rng(count), (23, 45)
    stencil, fields = random_stencil(rng, shape, 2), rng.normal(size=(count, *shape))
    tree, inverse = Cholesky(stencil, leaf_pixels=leaf_pixels), np.linalg.inv(matrix := dense_stencil(stencil))
    assert_close(tree.solve(fields).reshape(count, -1), fields.reshape(count, -1) @ inverse, 1e-12)
    assert_close(dense_stencil(tree.inverse()), inverse * (matrix != 0), 1e-12)


@pytest.mark.parametrize("bad", [-1.0, np.nan])
@pytest.mark.parametrize("pixel", [(0, 0), (8, 8), (19, 19)])
def test_a_matrix_that_is_not_positive_definite_is_caught(pixel, bad):
    stencil = random_stencil(np.random.default_rng(0), (20, 20), 2)
    stencil[0][pixel] = bad
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(stencil, tile=8)


def test_sandwich_is_the_matrix_product():
    rng = np.random.default_rng(1)
    a, d = random_stencil(rng, (6, 7), 1), rng.random((6, 7))
    expected = dense_stencil(a) @ np.diag(d.ravel()) @ dense_stencil(a)
    assert_close(dense_stencil(stencils.sandwich(a, d, a)), expected, 1e-13)


@pytest.mark.parametrize("shape", [(1, 1), (33, 64), (65, 200)])
def test_each_tile_owns_one_chunk(shape):
    owners = np.zeros(shape, int)
    for tile in plan_tree(shape, 2, 32, margin=6).tiles():
        y0, y1, x0, x1 = tile.box.owned
        y0, x0 = max(y0, 0), max(x0, 0)
        assert y0 % 32 == x0 % 32 == 0
        assert max(owners[y0:y1, x0:x1].shape) <= 32
        owners[y0:y1, x0:x1] += 1
    assert (owners == 1).all()
