"""Systems in space: maps of noise, two fields, how a localized cycle grows, and an ocean model beside DAPPER.

The stores are kept in ``results/systems``, so a stopped run goes on.
"""

import tracemalloc
from pathlib import Path
from typing import Any

import exact_fields
import numpy as np
import xarray as xr
from harness import SWEEPS, averaged, main, medians, plan_of, table, timed
from ocean import ocean
from threadpoolctl import threadpool_limits

import nenkf_dask
from nenkf_dask.scheduling import nested_tasks, tasks
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.outer_loop import OuterState
from nenkf_dask.space import neighbours

FOLDER = Path("results", "systems")
SEED = 2027


def _run(name: str, experiment: Any, settings: dict[str, Any]) -> xr.Dataset:
    return nenkf_dask.run(experiment, FOLDER / f"{name}.zarr", pack="auto", settings={"seed": SEED, **settings})


def _listed(values: Any) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def ring() -> None:
    """The truncated Lorenz-96 model with 40 amplitudes, in two repeats."""
    true_map = 2 + np.sin(4 * np.pi * np.arange(40) / 40)
    experiment = nenkf_dask.Experiment(
        repeats=2,
        cycles=4000,
        model={"name": "lorenz96-truncated", "size": 40},
        noise={"structure": "diagonal", "sigma": true_map},
        truth={"spinup_time": 50.0},
        filter={"members": 60, "inflation": 1.02},
        estimate={"prior": {"noise.sigma": {"mean": 2.0, "std": 0.5}}},
    )
    rows = []
    for method, half_width in (("etkf", None), ("etkf", 2.0), ("likelihood", 2.0)):
        settings = {"estimate.method": method, "estimate.localization": half_width}
        result = _run(f"ring-{method}-{half_width}", experiment, settings)
        correlations = [np.corrcoef(estimate, true_map)[0, 1] for estimate in result["estimate"].values]
        rows.append((f"`{method}`", half_width or "none", _listed(correlations), float(result["estimate_std"].mean())))
    table("A map of 40 amplitudes", ("Method", "Half-width", "Correlation with the truth", "Final spread"), rows)


def plane() -> None:
    """The preset noise-map. Its estimate then runs as a fixed filter on another truth, beside uniform noises."""
    preset = SWEEPS / "noise-map.toml"
    true_map = np.loadtxt(SWEEPS / "plane-sigma.csv", delimiter=",").ravel()
    result = _run("plane", preset, {})
    means = result["theta"].isel(repeat=0).mean("member").values
    correlations = np.array([np.corrcoef(mean, true_map)[0, 1] for mean in means])
    window = plan_of("noise-map").resolved["estimate"]["window"]
    reached = window * np.flatnonzero(correlations >= 0.8)
    when = f"after {reached[0]} cycles" if len(reached) else "never"
    print(f"\nThe map's correlation with the truth reaches 0.8 {when}, and ends at {correlations[-1]:.2f}.")

    fixed = {"estimate": None, "seed": SEED + 1, "cycles": 500, "repeats": 2, "noise.sigma": 1.0}
    uniform = _run("plane-uniform", preset, fixed | {"grid.noise.sigma": [1.1, 1.2, 1.3, 1.4, 1.5, 1.6]})["rmse"].mean(
        "repeat"
    )
    rows = [(f"uniform, at its best sigma of {uniform.idxmin().item()}", f"{uniform.min():.4f}")]
    for name, sigma in (("estimated", result["estimate"].values[0]), ("true", true_map)):
        rmse = _run(f"plane-{name}", preset, fixed | {"noise.sigma": sigma})["rmse"].mean()
        rows.append((f"the {name} map", f"{rmse:.4f}"))
    table("Fixed filters on another truth", ("Noise", "`rmse`"), rows)


def fields() -> None:
    """The preset two-fields on three records, beside the exact posterior of each."""
    rows = []
    for seed in (1, 2, 3):
        observations = exact_fields.simulate(seed, cycles=200)
        means, stds = exact_fields.exact_posterior(observations, points=60)
        settings = exact_fields.as_settings(observations) | {"seed": seed}
        result = _run(f"fields-{seed}", SWEEPS / "two-fields.toml", settings).isel(repeat=0)
        found = zip(*(result[name].values for name in ("parameter", "estimate", "estimate_std")), strict=True)
        for (path, estimate, spread), mean, std in zip(found, means, stds, strict=True):
            ours = f"{estimate:.4g} ± {spread:.2g}"
            rows.append((seed, f"`{path}`", f"{mean:.4g} ± {std:.2g}", ours, f"{(estimate - mean) / std:.2f}"))
    table("Two fields", ("Seed", "Setting", "Exact", "Ours", "Difference in standard deviations"), rows)


def growth() -> None:
    """One outer cycle of two analyses, with 4 inner filters and a map, on planes of 100², 316² and 320² cells.

    316 has the prime factor 79, which makes its FFT slow.
    """
    timers = {}
    peaks = {}
    for side in (100, 316, 320):
        sizes = {"model.size": side**2, "model.side": side, "space.shape": [side, side], "truth.noise.sigma": 1.0}
        lengths = {"cycles": 2, "spinup": 0, "truth.spinup_time": 5.0, "estimate.window": 2, "estimate.filters": 4}
        (variant,) = plan_of("noise-map", sizes | lengths | {"filter.patch": 1}).variants
        inputs = tasks.twin_inputs(variant.system, variant.nature, [0], tasks.Truth(run_nature(variant.nature, 0)))
        start = nested_tasks.OuterStep(OuterState.at_prior(variant.system.estimator, 0, 0))
        arguments = (inputs, variant.settings.values, [0], None, start, 0.0)
        timers[side] = lambda arguments=arguments: timed(lambda: nested_tasks.run_segment(*arguments))
        timers[side]()  # This loads the kernels.
        _forget_neighbours()
        tracemalloc.start()
        timers[side]()
        peaks[side] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    # The small plane is timed about as long as the large one, since single seconds scatter by a fifth here.
    seconds = medians({side: averaged(timer, 8.0) for side, timer in timers.items()}, rounds=3)
    rows = [(f"{n**2:,}", seconds[n], seconds[n] / seconds[100], peaks[n], peaks[n] / peaks[100]) for n in timers]
    table("An outer cycle, once the neighbours are found", ("Variables", "Seconds", "Ratio", "Peak MB", "Ratio"), rows)


def _forget_neighbours() -> None:
    neighbours._taper.cache_clear()
    neighbours._distances.cache_clear()


if __name__ == "__main__":
    with threadpool_limits(1):
        main([ring, plane, fields, growth, ocean])
