"""Seeded property tests. UPSWEEP_FUZZ=50 runs fifty times as many cases, and other ones at each run."""

import os
import random

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

_TIMES = int(os.environ.get("UPSWEEP_FUZZ", "0"))
RANDOMS = st.integers(0, 2**32).map(random.Random)


def cases(count):
    chosen = settings(
        max_examples=count * max(_TIMES, 1),
        derandomize=not _TIMES,
        database=None,
        deadline=2000 if _TIMES else None,
        suppress_health_check=list(HealthCheck),
    )
    # The cluster's threads draw from `random` while hypothesis watches it.
    return lambda test: pytest.mark.filterwarnings("ignore:Do not use the `random` module")(chosen(test))


@st.composite
def mutated(draw, samples, words):
    """One of the samples, with a few spans cut, or replaced by words, which may be repeated."""
    text = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        at, cut = draw(st.sampled_from(range(len(text) + 1))), draw(st.sampled_from([0, 0, 1, 2, 5, 30]))
        word = draw(st.sampled_from(["", *words]) | st.characters(codec="utf-8"))
        text = text[:at] + word * draw(st.sampled_from([1, 1, 1, 1, 2, 40, 9000])) + text[at + cut :]
    return text
