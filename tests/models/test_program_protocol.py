"""What real Fortran reads from the namelist."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.models.program import ProgramFolder
from nenkf_dask.store.editions import changed_meanings

# The arrays B and wind are larger than needed, as in a program that has no allocatable ones.
FORTRAN = """
program picks
  integer :: members, size, steps, seed, u
  real(8) :: t, dt, A(2, 2), B(5, 5, 5), wind(9, 2)
  namelist /step/ members, size, t, dt, steps, seed, A, B, wind
  B = 0
  wind = 0
  open (newunit=u, file="step.nml"); read (u, nml=step)
  open (newunit=u, file="state.out", access="stream")
  write (u) matmul(A, [0d0, 1d0]), B(2, 1, 3), B(1, 2, 1), wind(3, 1), wind(1, 2)
end program
"""
B = np.arange(12.0).reshape(2, 2, 3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if shutil.which("gfortran") is None:
        pytest.skip("gfortran is not installed")
    folder = tmp_path_factory.mktemp("namelist")
    (folder / "picks.f90").write_text(FORTRAN)
    subprocess.run(["gfortran", "picks.f90", "-o", "picks.exe"], cwd=folder, check=True)
    inputs = {"wind": (("time", "level"), np.add.outer(np.arange(4.0), [10, 20])), "rain": ("time", np.arange(4.0))}
    xr.Dataset(inputs, {"time": np.arange(4.0)}).to_netcdf(folder / "wind.nc")
    return folder


def plan_of(folder, edition, columns=("wind",), **parameters):
    experiment = Experiment(
        cycles=2,
        spinup=0,
        model={"name": "command", "command": ["./picks.exe"], "size": 6, "dt": 1.0, **parameters},
        inputs={"file": "wind.nc", "columns": list(columns)},
        initial={"mean": 0.0, "std": 1.0},
        truth={"spinup_time": 0.0},
        filter={"initial_spread": 1.0},
    )
    return Plan(experiment.to_dict(), Inputs(folder, edition=edition))


@pytest.mark.parametrize(
    ("edition", "expected"), [(3, [0.5, 1, B[1, 0, 2], B[0, 1, 0], 12, 20]), (2, [0, 1, 0, 5, 11, 0])]
)
def test_fortran_finds_row_i_and_column_j_at_i_j_but_an_old_store_keeps_its_order(folder, edition, expected):
    (variant,) = plan_of(folder, edition, A=[[1.0, 0.5], [0.0, 1.0]], B=B.tolist()).variants
    model = variant.system.model
    keys = model.program_keys(variant.settings.values, np.arange(3.0), 0)
    assert ProgramFolder(model.program).advance(np.zeros((1, 6)), None, keys)[0].tolist() == expected


@pytest.mark.parametrize("edition", [2, 3])
def test_only_an_array_of_two_dimensions_has_changed_its_meaning(folder, edition):
    assert changed_meanings(plan_of(folder, edition, ["rain"], v=[1.0, 2.0])) == []
    assert "step.nml had A as" in changed_meanings(plan_of(folder, edition, ["rain"], A=[[1.0, 2.0]]))[0]
    assert "step.nml had wind as" in changed_meanings(plan_of(folder, edition, ["wind"]))[0]
