"""Likely slips in a set-up get a warning, and the right set-up gets none."""

import numpy as np
import pytest
import xarray as xr
from support import small

from nenkf_dask import Experiment
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.views.summary import summarize


@pytest.mark.parametrize(
    ("y", "salt", "words"), [([0, 1], 6, None), ([1, 0], 6, "y decreases"), ([0, 1], 1, "after temp begins at 6")]
)
def test_two_fields_on_a_grid(run, y, salt, words):
    field = (("time", "y", "x"), np.ones((3, 2, 3)))
    data = xr.Dataset({"temp": field, "salt": field}, {"time": [0.0, 0.05, 0.1], "y": y})
    experiment = Experiment(
        compiled=False,
        model={"name": "lorenz96", "size": 12},
        space={"shape": [2, 3], "fields": 2},
        initial={"mean": [1.0, 2.0], "std": 1.0},
        observations={"file": data, "columns": {"temp": 0, "salt": salt}, "error_std": 1.0},
    )
    plan = checked_plan(experiment)
    assert plan.variants[0].system.initial.moments(plan.variants[0].settings.values).mean.tolist() == 6 * [1] + 6 * [2]
    doubts = doubts_about(plan)
    assert [words in doubt for doubt in doubts] == ([True] if words else [])
    assert summarize(run(experiment))["warnings"][: len(doubts)] == doubts


@pytest.mark.parametrize(
    ("sphere", "half_width", "words"), [(True, 500.0, None), (None, 5.0, "a flat plane"), (True, 5.0, "No cell lies")]
)
def test_degrees_and_kilometres(tmp_path, sphere, half_width, words):
    (tmp_path / "cells.csv").write_text("lon,lat\n" + "".join(f"{5 * (n % 4)},{5 * (n // 4)}\n" for n in range(8)))
    settings = {"space.coordinates": tmp_path / "cells.csv", "space.sphere": sphere, "filter.localization": half_width}
    doubts = doubts_about(checked_plan(small(settings | {"observations.locations": [[7.0, 2.0]]})))
    assert [words in doubt for doubt in doubts] == ([True] if words else [])
