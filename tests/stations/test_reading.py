"""Stations' noise and covariates reach the values that they were meant for."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from bsjax._data.reading import DataArguments
from bsjax._data.stations import read_stations

RNG = np.random.default_rng(0)
SITES = np.array([0.0, 20, 45, 90])
NAMES = list("ABCD")
DATES = pd.date_range("2020-01-01", periods=4)
# All axes have the same size, so only their names tell them apart.
CUBE = xr.DataArray(RNG.normal(size=(4, 4, 4)), {"member": range(4), "time": DATES, "site": NAMES})


def read(y, replicates=True, **arguments):
    return read_stations(y, SITES, DataArguments(trend=0, **arguments), replicates)


@pytest.mark.parametrize(
    "dimensions", [["member"], ["time"], ["site"], ["member", "site"], ["site", "time"]]
)
def test_noise_and_covariates_are_aligned_by_dimension_name(dimensions):
    value = xr.DataArray(RNG.uniform(1, 2, (4,) * len(dimensions)), dims=dimensions)
    value = value if "member" in dimensions else value.assign_coords(member=0)  # left by isel
    data = read(CUBE, noise=value, covariates=value)
    expected = (0 * CUBE + value.variable).values.ravel()
    np.testing.assert_array_equal(data.noise.variances[:, 0], expected)
    assert np.corrcoef(data.frame.mean.covariates[:, 0], expected)[0, 1] == pytest.approx(1)
    assert data.noise.is_by_group == (dimensions == ["site"])


@pytest.mark.parametrize("shape", [(4,), (4, 1), (4, 4), (1, 4, 4), (4, 1, 1), (4, 1, 4)])
@pytest.mark.parametrize("arrange", [np.asarray, list])
def test_unlabelled_noise_broadcasts_against_a_stack_or_a_list(shape, arrange):
    y = CUBE.values.copy()
    noise = RNG.uniform(1, 2, shape)
    if shape == (4, 4):
        y[:, 1, 2] = noise[1, 2] = np.nan
    data = read(arrange(y), noise=noise)
    np.testing.assert_array_equal(data.noise.variances[:, 0], np.nan_to_num(noise + 0 * y).ravel())


def test_a_stacks_covariates_are_read_alike_beside_a_list_of_noises():
    covariates = RNG.normal(size=(3, 1, 4, 2))
    listed, plain = (
        read(CUBE.values[:3], covariates=covariates, noise=noise) for noise in ([1.0, 2, 3], 1.0)
    )
    np.testing.assert_array_equal(listed.frame.mean.covariates, plain.frame.mean.covariates)
    np.testing.assert_array_equal(listed.noise.known[:, 0], np.repeat([1, 2, 3], 16))


@pytest.mark.parametrize("name", ["noise", "covariates"])
def test_labels_that_disagree_are_refused(name):
    frame = pd.DataFrame(RNG.uniform(1, 2, (4, 4)), DATES, NAMES)
    table = pl.DataFrame(frame.to_dict("list"))
    for y, other in [
        (table, table[:, ::-1]),
        (frame, table[:, ::-1]),
        (table, frame.iloc[:, ::-1]),
    ]:
        with pytest.raises(ValueError, match="labels in another order"):
            read(y, replicates=False, **{name: other})
    later = frame.shift(365, freq="D")
    with pytest.raises(ValueError, match="indexed by other times"):
        read([frame, later], **{name: [later, frame]})
