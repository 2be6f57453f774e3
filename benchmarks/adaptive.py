"""An adaptive sample beside a Sobol sample with eight times its points. ``make bench-adaptive`` runs this."""

import numpy as np
from distributed import Client
from harness import SWEEPS, table

import nenkf_dask
from nenkf_dask.views.summary import summarize

SEEDS = range(5)
NEW_REPEATS = 16
DESIGNS = {
    "adaptive, 64 points": {},
    "Sobol, 512 points": {"sample.design": "sobol", "sample.batch": None, "sample.points": 512},
}


def scores_of_best(client: Client, design: dict[str, object], seed: int) -> tuple[float, float]:
    """Return the best point's RMSE on the repeats that chose it, and on new ones that are the same for all."""
    experiment = nenkf_dask.Experiment.load(SWEEPS / "lorenz96-adaptive.toml", design | {"sample.seed": seed})
    options = {"client": client, "pack": "auto", "progress": False}
    best = summarize(nenkf_dask.run(experiment, **options))["best"]["point"]
    own = experiment.to_dict()["repeats"]
    # The truth keeps the written values, so the point goes into a grid.
    again = {"sample": None, "grid": {path: [value] for path, value in best.items()}, "repeats": own + NEW_REPEATS}
    rmse = nenkf_dask.run(experiment, settings=again, **options)["rmse"].fillna(np.inf).values.ravel()
    return float(rmse[:own].mean()), float(rmse[own:].mean())


if __name__ == "__main__":
    rows = []
    with Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1) as client:
        for name, design in DESIGNS.items():
            chosen, again = np.array([scores_of_best(client, design, seed) for seed in SEEDS]).T
            each = ", ".join(f"{rmse:.3f}" for rmse in again)
            rows.append([name, f"{np.median(chosen):.3f}", f"{np.median(again):.3f}", each])
    table("The RMSE of the best point", ["Design", "Median, as chosen", "Median, on new repeats", "Each seed"], rows)
