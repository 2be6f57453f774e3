"""The LETKF on a plane and on the sphere, through the whole cycle, against a textbook version."""

import numpy as np
import pandas as pd
import pytest
from space.textbook import haversine, letkf, on_a_plane, taper

from nenkf_dask import Experiment
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.state import members_of

RNG = np.random.default_rng(0)
CELLS = np.indices((6, 5)).reshape(2, -1).T * [1.0, 2.0]
BLOCKS = np.array([CELLS[(cell // [2, 4] == CELLS // [2, 4]).all(axis=1)].mean(axis=0) for cell in CELLS])
GLOBE = np.column_stack([RNG.uniform(-180, 180, 30), RNG.uniform(-90, 90, 30)])
PLANE = {"shape": [6, 5], "spacing": [1.0, 2.0], "periodic": [True, False], "fields": 2}
SITES = RNG.uniform(0, [6, 8], (14, 2))
SET_UPS = {
    "plane": (PLANE, CELLS, SITES, on_a_plane([6, np.inf]), 1.3, 1),
    "patches": (PLANE, BLOCKS, SITES, on_a_plane([6, np.inf]), 1.3, 2),
    "sphere": ({"coordinates": GLOBE, "sphere": True, "fields": 2}, GLOBE, GLOBE[:14] + 0.3, haversine, 2500.0, 1),
}


def still(x, forcing, t, dt):
    return x


def observe(x, t):
    return np.tanh(x[:, :14]) + x[:, 30:44] ** 2


@pytest.mark.parametrize("numpy_only", [False, True], ids=["compiled", "numpy"])
@pytest.mark.parametrize("members", [4, 19])
@pytest.mark.parametrize("name", SET_UPS)
def test_it_matches_the_textbook(name, members, numpy_only):
    space, places, sites, distance, half_width, patch = SET_UPS[name]
    rng = np.random.default_rng(1)
    observed = rng.normal(size=14)
    observed[3] = np.nan
    errors = rng.uniform(0.3, 2, 14)
    experiment = Experiment(
        model={"name": still, "size": 60, "dt": 1.0},
        space=space,
        initial={"mean": 0.0, "std": 1.0},
        observations={"operator": observe, "locations": sites, "error_std": errors},
        filter={"members": members, "localization": half_width, "patch": patch},
    ).with_settings({"observations.file": pd.DataFrame([observed], pd.Index([0], name="time"))})
    plan = checked_plan(experiment)
    (variant,) = plan.variants
    data = {0: RepeatData.measured(variant.system, plan.inputs.measurements)}
    batch = Batch(variant.system, data, variant.settings.values[None], numpy_only=numpy_only)
    ensemble = members_of(batch.states.ensembles[0, 0, :60], members)
    forecast = ensemble.copy()
    batch.advance(0, 1)

    weights = np.array([[taper(distance(place, site) / half_width) for site in sites] for place in 2 * list(places)])
    assert 0.05 < np.mean(weights > 0) < 0.6
    used = ~np.isnan(observed)
    expected = letkf(forecast, observe(forecast, 0)[:, used], observed[used], errors[used] ** 2, weights[:, used])
    np.testing.assert_allclose(ensemble, expected, rtol=0, atol=1e-9)
