"""The Metropolis-within-Gibbs sampler of Sengupta et al. (2016), appendix B: an oracle and a yardstick for speed."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.special import expit

# The paper's tuning. The inflations are its c_1, c_2 and c_xi, and multiply variances.
TAILORED_SHARE = 0.5
TAILORED_INFLATION = 1.0
WALK_INFLATION = 2.3
FINE_INFLATION = 8.0

MODE_TOLERANCE = 1e-3
MOST_NEWTON_STEPS = 200
BLOCK_ROWS = 1024


def plain_gibbs(design, prior_variance, cloudy_likelihood, clear_likelihood, fine_sd, iterations, rng, start=None):
    """Yield (eta, xi, w) after each iteration, as arrays that are never overwritten; w is True where clear.

    The logit of a clear pixel is design @ eta + xi, with eta ~ N(0, diag(prior_variance)) and xi ~ N(0, fine_sd^2).
    `start` is (eta, xi) or a state yielded before, and zeros by default.

    The tuning constants are the paper's. What it leaves open is chosen so:
    - The mixture is one of kernels (Tierney 1994): a coin picks the proposal, which has its own acceptance ratio.
    - Newton-Raphson ends with a step shorter than MODE_TOLERANCE conditional standard deviations.
    - For eta it starts from the last iteration's mode and Hessian, and halves steps that go downhill.
    """
    pixels, coefficients = design.shape
    eta, xi = (np.zeros(coefficients), np.zeros(pixels)) if start is None else start[:2]
    blocks = dense_blocks(design)
    with np.errstate(divide="ignore"):
        log_likelihood_ratio = np.log(clear_likelihood) - np.log(cloudy_likelihood)
    smooth = design @ eta
    mode, factor = eta, precision_factor(blocks, prior_variance, expit(smooth + xi))
    for _ in range(iterations):
        w = rng.random(pixels) < expit(smooth + xi + log_likelihood_ratio)
        mode, factor = eta_mode(design, blocks, prior_variance, xi, w, mode, factor)
        eta, smooth = draw_eta(design, prior_variance, eta, smooth, xi, w, mode, factor, rng)
        xi = draw_xi(fine_sd, smooth, xi, w, rng) if fine_sd > 0 else np.zeros(pixels)
        yield eta, xi, w


def log_bernoulli(w, logit):
    return w * logit - np.maximum(logit, 0) - np.log1p(np.exp(-np.abs(logit)))


def eta_log_density(prior_variance, eta, logit, w):
    return log_bernoulli(w, logit).sum() - np.sum(eta**2 / prior_variance) / 2


def dense_blocks(design):
    """The design as (rows, columns, values). Rows are sorted by their nonzero columns, which keeps blocks narrow."""
    chunks = [slice(first, first + BLOCK_ROWS) for first in range(0, design.shape[0], BLOCK_ROWS)]
    patterns = np.concatenate([np.packbits(design[chunk].toarray() != 0, axis=1) for chunk in chunks])
    order = np.lexsort(patterns.T[::-1])
    blocks = []
    for chunk in chunks:
        values = design[order[chunk]].toarray()
        columns = np.flatnonzero(values.any(axis=0))
        blocks.append((order[chunk], columns, values[:, columns]))
    return blocks


def precision_factor(blocks, prior_variance, probability):
    """The upper Cholesky factor of the negative Hessian of eta's log conditional."""
    precision = np.diag(1 / prior_variance)
    root_weight = np.sqrt(probability * (1 - probability))
    for rows, columns, values in blocks:
        weighted = values * root_weight[rows, None]
        precision[columns[:, None], columns] += weighted.T @ weighted
    return cholesky(precision)


def eta_mode(design, blocks, prior_variance, xi, w, mode, factor):
    """The mode of eta's conditional and the precision factor there, from a guess at both."""
    logit = design @ mode + xi
    density = eta_log_density(prior_variance, mode, logit, w)
    for steps_taken in range(MOST_NEWTON_STEPS):
        probability = expit(logit)
        if steps_taken:
            factor = precision_factor(blocks, prior_variance, probability)
        step = cho_solve((factor, False), design.T @ (w - probability) - mode / prior_variance)
        if steps_taken and np.linalg.norm(factor @ step) < MODE_TOLERANCE:
            return mode + step, factor
        logit_step = design @ step
        # The slack is for rounding in a sum over millions of pixels.
        floor = density - 1e-12 * abs(density)
        while (density := eta_log_density(prior_variance, mode + step, logit + logit_step, w)) < floor:
            step, logit_step = step / 2, logit_step / 2
        mode, logit = mode + step, logit + logit_step
    raise RuntimeError("Newton-Raphson did not find the mode of eta")


def draw_eta(design, prior_variance, eta, smooth, xi, w, mode, factor, rng):
    """One Metropolis step for the block. Gives eta and design @ eta."""
    normal = rng.standard_normal(eta.size)
    deviation = solve_triangular(factor, normal)
    if rng.random() < TAILORED_SHARE:
        trial = mode + np.sqrt(TAILORED_INFLATION) * deviation
        log_ratio = (normal @ normal - np.sum((factor @ (eta - mode)) ** 2) / TAILORED_INFLATION) / 2
    else:
        trial = eta + np.sqrt(WALK_INFLATION) * deviation
        log_ratio = 0.0
    trial_smooth = design @ trial
    log_ratio += eta_log_density(prior_variance, trial, trial_smooth + xi, w)
    log_ratio -= eta_log_density(prior_variance, eta, smooth + xi, w)
    return (trial, trial_smooth) if -rng.standard_exponential() < log_ratio else (eta, smooth)


def xi_mode(fine_variance, smooth, w):
    """The mode of each xi's conditional and the precision there."""
    # Newton cannot overshoot from between the root and the inflection at logit 0.
    mode = np.clip(-smooth, (w - 1.0) * fine_variance, w * fine_variance)
    for _ in range(MOST_NEWTON_STEPS):
        probability = expit(smooth + mode)
        precision = probability * (1 - probability) + 1 / fine_variance
        step = (w - probability - mode / fine_variance) / precision
        mode += step
        if np.max(step**2 * precision) < MODE_TOLERANCE**2:
            return mode, precision
    raise RuntimeError("Newton-Raphson did not find the mode of xi")


def draw_xi(fine_sd, smooth, xi, w, rng):
    """One Metropolis step for each pixel, with the tailored proposal."""
    mode, precision = xi_mode(fine_sd**2, smooth, w)
    proposal_sd = np.sqrt(FINE_INFLATION / precision)

    def log_target_over_proposal(value):
        return log_bernoulli(w, smooth + value) - (value / fine_sd) ** 2 / 2 + ((value - mode) / proposal_sd) ** 2 / 2

    trial = mode + proposal_sd * rng.standard_normal(xi.size)
    log_ratio = log_target_over_proposal(trial) - log_target_over_proposal(xi)
    return np.where(-rng.standard_exponential(xi.size) < log_ratio, trial, xi)
