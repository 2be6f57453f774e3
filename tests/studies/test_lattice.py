"""The stores and steps from which no search can start."""

import pytest
from support import PRIOR, nenkf_here, small

import nenkf_dask


@pytest.fixture(scope="module")
def stores(client, tmp_path_factory):
    """A folder with the stores of a fixed filter and of an estimate."""
    folder = tmp_path_factory.mktemp("stores")
    for name, settings in (("fixed", {}), ("estimate", PRIOR)):
        nenkf_dask.run(small(settings), folder / f"{name}.zarr", client=client, pack="auto", progress=False)
    return folder


@pytest.mark.parametrize(
    ("name", "step", "message"),
    [
        ("fixed", "0.1", "holds no estimate"),
        ("estimate", "0", "greater than 0"),
        ("estimate", "0.1,0.2", "Give one --step"),
        ("estimate", "noise.sgima=1", "Did you mean 'noise.sigma'"),
        ("estimate", "small", "should be a number"),
    ],
)
def test_bad_input(stores, tmp_path, name, step, message):
    result = nenkf_here("refine", stores / f"{name}.zarr", "--step", step, "--out", tmp_path / "b.zarr")
    assert result.returncode == 2
    assert not (tmp_path / "b.zarr").exists()
    assert message in result.stderr
