"""How near a sample comes to the best point that a search finds, and what extending it costs."""

import tempfile
from pathlib import Path

import xarray as xr
from harness import SWEEPS, cluster, main, table

import nenkf_dask
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import done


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


if __name__ == "__main__":
    main([sample])
