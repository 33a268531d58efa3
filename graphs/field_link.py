"""The scale on which a field is mapped, from the options and the survey of its measurements."""

from __future__ import annotations

import math

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.link import Link
from upsweep.core.options.field import FieldOptions
from upsweep.core.priors import OF_VALUES
from upsweep.core.quantities import Quantity
from upsweep.core.regression import Regression
from upsweep.kernels.field.regression import regressed
from upsweep.kernels.field.transforms import Evidence, chosen_link
from upsweep.storage.inputs.field_source import FieldSource


def link_for(source: FieldSource, options: FieldOptions) -> Link:
    survey, sample = source.survey, source.survey.sample
    if options.link:
        return options.link
    if source.has_slopes or options.needs_own_scale:
        if options.transform not in ("auto", "none") or np.isfinite(options.limit_values or np.inf).any():
            raise RefusedError(
                f"{source.subject}: slopes, currents, a geoid and coarser scales are in the data's own units; "
                "drop them, or drop --transform and --limits"
            )
        return Link(reason="other maps are in the data's own units")
    if survey.is_constant:
        return Link(reason="the data are constant")
    evidence = Evidence(
        source.subject, Quantity.of(source.name, source.attrs), survey.stated_range, survey.extremes,
        math.sqrt(survey.covariance[0, 0]), sample.places, sample.slots, sample.values,
    )  # fmt: skip
    # Amounts that are given are in the data's own units.
    may_transform = options.param.keys().isdisjoint(OF_VALUES)
    return chosen_link(
        evidence, options.transform, options.limit_values, may_transform, options.params_from is not None
    )


def regression_for(source: FieldSource, link: Link) -> Regression | None:
    if not source.own_covariates:
        return None
    sample = source.survey.sample
    values = link.forward(sample.values)
    return regressed(
        source.subject, source.own_covariates.names, sample.places, sample.slots, values, sample.covariates
    )


def moments_under(
    link: Link, source: FieldSource, regression: Regression | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The survey's mean and covariance, with those of the values that the tree will see. They only set a scale."""
    mean, covariance = source.survey.mean.copy(), source.survey.covariance.copy()
    if regression or not link.is_identity:
        sample = source.survey.sample
        values = link.forward(sample.values) - (regression.part(sample.covariates)[0] if regression else 0)
        mean[0], covariance[0, 0] = values.mean(), values.var() or 1.0
    return mean, covariance
