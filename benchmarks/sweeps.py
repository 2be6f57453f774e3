"""How near a sample comes to the best point that a search finds, and what extending it costs."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client
from harness import SWEEPS, cluster, main, table

import nenkf_dask
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import done
from nenkf_dask.views.summary import summarize

NEW_REPEATS = 16
DESIGNS = {
    "adaptive, 64 points": {},
    "Sobol, 512 points": {"sample.design": "sobol", "sample.batch": None, "sample.points": 512},
}


def _row(name: str, results: xr.Dataset, computed: int, reference: float) -> tuple[str, int, str, str]:
    best = float(done(results, "rmse").mean("repeat", skipna=False).min())
    return name, computed, f"{best:.5f}", f"{100 * (best / reference - 1):.2f}%"


def _computed(results: xr.Dataset) -> int:
    return int((results["status"] != Status.SKIPPED).all("repeat").sum())


def sample() -> None:
    """The five covariances of the paper's last case. The search and the sample share their truth and their draws."""
    with cluster(2) as client, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = {"client": client, "pack": "auto", "progress": False}
        preset = SWEEPS / "two-scale3-sample.toml"
        first = nenkf_dask.run(preset, folder / "256.zarr", **options)
        longer = nenkf_dask.run(preset, settings={"sample.points": 512}, reuse=folder / "256.zarr", **options)
        nenkf_dask.run(SWEEPS / "two-scale3-estimate.toml", folder / "estimate.zarr", **options)
        search = nenkf_dask.refine(folder / "estimate.zarr", step=0.125, settings={"cycles": 2500}, **options)
    reference = float(done(search, "rmse").mean("repeat", skipna=False).min())
    rows = [
        _row("`refine`, from a nested estimate", search, _computed(search), reference),
        _row("A sample of 256 points", first, _computed(first), reference),
        _row("The same, extended to 512", longer, _computed(longer), reference),
    ]
    table("Five covariances", ("", "Valid points", "Best `rmse`", "Above the search's"), rows)


def _scores_of_best(client: Client, design: dict[str, object], seed: int) -> tuple[float, float]:
    """Return the best point's RMSE on the repeats that chose it, and on new ones that are the same for all."""
    experiment = nenkf_dask.Experiment.load(SWEEPS / "lorenz96-adaptive.toml", design | {"sample.seed": seed})
    options = {"client": client, "pack": "auto", "progress": False}
    best = summarize(nenkf_dask.run(experiment, **options))["best"]["point"]
    own = experiment.to_dict()["repeats"]
    # The truth keeps the written values, so the point goes into a grid.
    again = {"sample": None, "grid": {path: [value] for path, value in best.items()}, "repeats": own + NEW_REPEATS}
    rmse = nenkf_dask.run(experiment, settings=again, **options)["rmse"].fillna(np.inf).values.ravel()
    return float(rmse[:own].mean()), float(rmse[own:].mean())


def adaptive() -> None:
    """An adaptive sample beside a Sobol sample with eight times its points, for five values of sample.seed."""
    rows = []
    with cluster(2) as client:
        for name, design in DESIGNS.items():
            chosen, again = np.array([_scores_of_best(client, design, seed) for seed in range(5)]).T
            rows.append([name, np.median(chosen), np.median(again), ", ".join(f"{rmse:.3f}" for rmse in again)])
    table("The RMSE of the best point", ["Design", "Median, as chosen", "Median, on new repeats", "Each seed"], rows)


if __name__ == "__main__":
    main([sample, adaptive])
