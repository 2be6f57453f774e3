"""The Lorenz-63 model."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import median_rmse

from nenkf_dask import Experiment, InputError
from nenkf_dask.compiled.models.steps import compiled_step
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.nature_run import run_nature


def test_it_solves_the_equations_in_vector_code():
    model = {"name": "lorenz63", "sigma": 11.0, "rho": 30.0, "beta": 2.5, "dt": 0.001}
    (variant,) = checked_plan(Experiment(model=model, cycles=5)).variants
    truth = run_nature(variant.nature, 0)

    def equations(t, u):
        return [11 * (u[1] - u[0]), 30 * u[0] - u[1] - u[0] * u[2], u[0] * u[1] - 2.5 * u[2]]

    exact = solve_ivp(equations, (0, 0.5), truth[0], t_eval=np.arange(20) * 0.025, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(truth[:20], exact.y.T, atol=1e-6)
    assert "traced" in compiled_step(variant.system.model, 8).how


def test_its_size_is_fixed():
    with pytest.raises(InputError, match=r"3 variables, not 4. Remove model.size"):
        checked_plan(Experiment(model={"name": "lorenz63", "size": 4}))


@pytest.mark.parametrize(
    ("options", "listed"), [({"method": "enkf", "inflation": 1.04}, 0.65), ({"method": "enkf-n", "rotate": True}, 0.54)]
)
def test_dappers_scores(run, options, listed):
    """Such filters lose the truth now and then, so the median needs more repeats."""
    settings = {"cycles": 1000, "spinup": 64, "repeats": 15, "observations.error_std": 2**0.5}
    rmse = median_rmse(run, "lorenz63", options | {"members": 10, "initial_spread": 2**0.5}, settings)
    assert rmse == pytest.approx(listed, rel=0.1)
