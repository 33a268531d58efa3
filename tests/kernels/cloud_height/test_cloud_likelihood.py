import numpy as np
import pytest
from scipy import linalg, special

from upsweep.kernels.cloud_height.likelihood import Interlacing

SHAPE = (4, 5)
PIXELS = 20
THREE = np.array([[0, 0], [0.3, 0.1], [-0.4, 0.25]])
FORMS = ["low_cloud", "low_cloud_apart", "high_cloud", "high_cloud_apart"]


def locations(offsets, shape=SHAPE):
    return np.array([(i + down, j + across) for down, across in offsets for i, j in np.ndindex(shape)])


def covariance(points, nugget=0.0, smoothness=4 / 3, length=4.0):
    scaled = 2 * smoothness**0.5 * np.linalg.norm(points[:, None] - points, axis=-1) / length
    matrix, apart = np.ones_like(scaled), scaled > 0
    matrix[apart] = scaled[apart] ** smoothness * special.kv(smoothness, scaled[apart])
    matrix[apart] /= 2 ** (smoothness - 1) * special.gamma(smoothness)
    return matrix + nugget * np.eye(len(points))


def without_planes(points):
    return linalg.null_space(np.column_stack([np.ones(len(points)), points]).T).T


def unrelated(sigma):
    camera = np.arange(len(sigma)) // PIXELS
    return sigma * (camera[:, None] == camera)


def paper_low(patch, points, sigma, gains="newton"):
    """Section 3.1.2 in the paper's symbols: the log likelihood, and the inverse gains that the step proposes."""
    n, m = len(patch), PIXELS
    blocks = [slice(k * m, (k + 1) * m) for k in range(n)]
    Ls = [without_planes(points[block]) for block in blocks]
    Lys = [L @ y.ravel() for L, y in zip(Ls, patch, strict=True)]
    L = linalg.block_diag(*Ls)
    tilde = L @ sigma @ L.T
    values, vectors = np.linalg.eigh(tilde)
    Rs = np.hsplit(vectors / np.sqrt(values) @ vectors.T, n)
    terms = np.array([R @ Ly for R, Ly in zip(Rs, Lys, strict=True)])
    R = terms @ terms.T

    alone = np.array([Lys[k] @ np.linalg.inv(Ls[k] @ sigma[b, b] @ Ls[k].T) @ Lys[k] for k, b in enumerate(blocks)])
    scale = np.sqrt(alone / (m - 3 if gains == "best alone" else m))
    D = (m - 3) * np.diag(scale**2)
    proposed = 1 / scale + np.linalg.inv(R + D) @ (D - R) @ (1 / scale)
    if gains == "newton" and (proposed > 0).all():
        scale = 1 / proposed
    Delta, Ly = np.diag(np.repeat(scale, m - 3)), L @ patch.ravel()
    whole = Delta @ tilde @ Delta
    return -np.linalg.slogdet(whole)[1] / 2 - Ly @ np.linalg.solve(whole, Ly) / 2, proposed


def paper_high(patch, points, sigma):
    H = without_planes(points)
    tilde, Hy = H @ sigma @ H.T, H @ patch.ravel()
    return -np.linalg.slogdet(tilde)[1] / 2 - (patch.size - 4) / 2 * np.log(Hy @ np.linalg.solve(tilde, Hy))


def draw(rng, sigma, count, shape=SHAPE):
    return (rng.standard_normal((count, len(sigma))) @ np.linalg.cholesky(sigma).T).reshape(count, -1, *shape)


@pytest.mark.parametrize("cameras", [2, 3, 9])
@pytest.mark.parametrize("model", [(0.0, 4 / 3, 4.0), (0.02, 4 / 3, 4.0), (0.1, 2 / 3, 2.5)])
def test_every_form_matches_the_papers_formulae(cameras, model):
    rng = np.random.default_rng(cameras)
    offsets = rng.uniform(-0.7, 0.7, (cameras, 2))
    points = locations(offsets)
    sigma = covariance(points, *model)
    patches = np.concatenate([draw(rng, sigma, 1), draw(rng, unrelated(sigma), 1)])
    patches = patches * rng.uniform(0.5, 5, (cameras, 1, 1)) + rng.normal(size=(cameras, 1, 1))
    fast = Interlacing(SHAPE, offsets, *model)

    for scores, direct in [
        (fast.low_cloud(patches), lambda y: paper_low(y, points, sigma)[0]),
        (fast.low_cloud(patches, newton=False), lambda y: paper_low(y, points, sigma, "first")[0]),
        (fast.low_cloud_apart(patches), lambda y: paper_low(y, points, unrelated(sigma), "best alone")[0]),
        (fast.high_cloud(patches), lambda y: paper_high(y, points, sigma)),
        (fast.high_cloud_apart(patches), lambda y: paper_high(y, points, unrelated(sigma))),
    ]:
        # Without a nugget the jitter shows in the sixth digit.
        np.testing.assert_allclose(scores, [direct(y) for y in patches], rtol=1e-10 if model[0] else 1e-5)


def test_newton_step_is_dropped_only_where_it_gives_a_negative_gain():
    rng = np.random.default_rng(0)
    offsets = np.array([[0, 0], [0.1, 0], [0.2, 0]])
    points = locations(offsets)
    sigma = covariance(points)
    scenes = draw(rng, sigma, 40)
    # One small disturbance, grown in step with the offsets, sets the first gains far from the joint best.
    patches = scenes + rng.normal(size=(40, 1, *SHAPE)) * rng.uniform(-1, 1, (40, 3, 1, 1))
    expected, proposed = zip(*(paper_low(y, points, sigma) for y in patches), strict=True)
    dropped = (np.array(proposed) <= 0).any(axis=1)
    assert 0 < dropped.sum() < len(patches)

    fast = Interlacing(SHAPE, offsets)
    np.testing.assert_allclose(fast.low_cloud(patches), expected, rtol=1e-4)
    np.testing.assert_array_equal(fast.low_cloud(patches) == fast.low_cloud(patches, newton=False), dropped)


@pytest.mark.parametrize("form", FORMS)
def test_planes_change_nothing_and_gains_only_add_their_jacobian(form):
    rng = np.random.default_rng(1)
    points = locations(THREE)
    patches = draw(rng, covariance(points), 5)
    own = form.startswith("low")
    gains = np.array([1e-4, 3.0, 1e5]) if own else np.full(3, 7.0)
    slopes = rng.normal(0, 30, (3, 2)) if own else np.tile(rng.normal(0, 30, 2), (3, 1))
    planes = np.einsum("kijx,kx->kij", points.reshape(3, *SHAPE, 2) + 5, slopes)
    jacobian = (PIXELS - 3) * np.log(gains).sum() if own else (3 * PIXELS - 4) * np.log(7)

    score = getattr(Interlacing(SHAPE, THREE), form)
    np.testing.assert_allclose(score((patches + planes) * gains[:, None, None]), score(patches) - jacobian, atol=1e-6)


@pytest.mark.parametrize("form", ["low_cloud", "high_cloud"])
def test_peak_is_at_the_true_shift(form):
    shape, direction = (8, 8), np.array([[0, 0], [1, 0], [-1, 0.5]])
    patches = draw(np.random.default_rng(2), covariance(locations(0.3 * direction, shape)), 20, shape)
    shifts = np.linspace(-0.5, 0.7, 61)
    scores = np.array([getattr(Interlacing(shape, shift * direction), form)(patches) for shift in shifts])
    assert np.abs(shifts[scores.argmax(axis=0)] - 0.3).max() < 0.07
    assert shifts[scores.sum(axis=1).argmax()] == pytest.approx(0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["low_cloud", "high_cloud"])
def test_coincident_cameras_favour_identical_patches(form):
    scenes = draw(np.random.default_rng(3), covariance(locations([(0, 0)])), 9)
    patches = np.stack([scenes[[0] * 9, 0], scenes[:, 0]])
    fast = Interlacing(SHAPE, np.zeros((9, 2)))
    same, different = getattr(fast, form)(patches) - getattr(fast, f"{form}_apart")(patches)
    assert -np.inf < different < 0 < same < np.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["low_cloud", "high_cloud"])
@pytest.mark.parametrize("value", [0.0, 0.7, np.nan])
def test_blank_patches_never_match_and_leave_the_others_alone(form, value):
    patches = draw(np.random.default_rng(4), covariance(locations(THREE)), 2)
    fast = Interlacing(SHAPE, THREE)
    before = getattr(fast, form)(patches)
    patches[0, 1 if form == "low_cloud" else slice(None)] = value
    np.testing.assert_allclose(getattr(fast, form)(patches), [-np.inf, before[1]])
    assert np.isfinite(getattr(fast, f"{form}_apart")(patches)).all()


@pytest.mark.parametrize("form", FORMS)
def test_no_patches_give_no_scores_and_transposed_patches_are_refused(form):
    score = getattr(Interlacing(SHAPE, THREE), form)
    assert score(np.zeros((0, 3, *SHAPE))).shape == (0,)
    with pytest.raises(ValueError, match="camera, rows, columns"):
        score(np.zeros((1, 3, *SHAPE[::-1])))
