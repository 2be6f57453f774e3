"""Each structure's root against that of its covariance matrix."""

import numpy as np
import oracle
import pytest

from nenkf_dask.experiment.document.catalogue import NOISES
from nenkf_dask.space.grid import ring


@pytest.mark.parametrize("size", [1, 2, 7, 8])
@pytest.mark.parametrize("structure", ["isotropic", "diagonal", "exponential", "homogeneous"])
def test_colour_multiplies_by_the_symmetric_root(structure, size):
    generator = np.random.default_rng(size)
    keys = {
        "isotropic": {"sigma": 1.7},
        "diagonal": {"sigma": generator.uniform(0, 2, size)},
        "exponential": {"sigma": 1.7, "rho": 0.4},
        "homogeneous": {"covariances": generator.normal(0.5, 1, size // 2 + 1)},  # some outside the positive cone
    }[structure]
    expected = oracle.power(oracle.covariance({"structure": structure, **keys}, size), 0.5)
    np.testing.assert_allclose(NOISES[structure].colour(np.eye(size), ring(size), **keys), expected, atol=1e-12)
