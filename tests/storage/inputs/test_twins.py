import json

import numpy as np
import pandas as pd
import pytest

import upsweep


def with_twins(apart, differing):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 100, 80), "y": rng.uniform(0, 100, 80)})
    table["z"] = 10 + 2 * np.sin(table.x / 15) + np.cos(table.y / 20)
    return pd.concat([table, table[:10].assign(x=table.x + apart, z=table.z + differing)])


@pytest.mark.parametrize("apart", [1e-7, 1e-3])
def test_a_noise_that_close_pairs_contradict_is_fitted(apart, capsys):
    result = upsweep.interpolate(with_twins(apart, 0.5), param={"noise_sd": 0}, quiet=True)
    errors = result.z - (10 + 2 * np.sin(result.x / 15) + np.cos(result.y / 20))
    assert np.abs(errors).max() < 1.5
    assert (np.abs(errors) < 1.96 * result.z_sd).mean() > 0.92
    assert "noise_sd" in json.loads(result.attrs["upsweep_fit"])["fitted"]
    assert "at almost one place" in capsys.readouterr().err


@pytest.mark.parametrize(("apart", "differing", "noise_sd"), [(1e-7, 0.5, 0.3), (1e-3, 1e-4, 0.01), (0, 0.5, 0.01)])
def test_a_noise_that_does_no_harm_stays_as_given(apart, differing, noise_sd):
    result = upsweep.interpolate(with_twins(apart, differing), param={"noise_sd": noise_sd}, quiet=True)
    assert result.z_sd.attrs["noise_sd"] == pytest.approx(noise_sd)
    assert 6 < result.z.min() < result.z.max() < 14
