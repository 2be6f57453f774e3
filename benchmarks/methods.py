"""The estimators beside the grid and beside their competitors: how near they come, and what they spend.

The stores are kept in ``results/methods``, so a stopped run goes on.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from bias import bias
from counts import counts, thalamic
from distributed import Client
from harness import SWEEPS, cluster, main, plan_of, table
from intervals import case1, chaos, coverage
from records import influenza, nile

import nenkf_dask
from nenkf_dask.estimators.diagnostics import Diagnosis
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData
from nenkf_dask.simulation.scoring import scores_of_filters
from nenkf_dask.views.ranking import best_point

FOLDER = Path("results", "methods")
COMMON = {"seed": 2027, "repeats": 20}
LIKELIHOOD = {"estimate.method": "likelihood"}

_NEAR_THE_TRUTH = {"cycles": 2400, "spinup": 400, "filter.initial_spread": 0.03}
SET_UPS = {
    "lorenz96": _NEAR_THE_TRUTH,
    "kuramoto-sivashinsky": _NEAR_THE_TRUTH,
    "lorenz63": {
        "repeats": 15,
        "cycles": 1000,
        "spinup": 64,
        "observations.error_std": 2**0.5,
        "filter.initial_spread": 2**0.5,
    },
}
# The model, the [filter] table, and the rmse that DAPPER 1.8 lists.
PUBLISHED: list[tuple[str, dict[str, Any], float]] = [
    ("lorenz96", {"method": "etkf", "members": 24, "inflation": 1.013, "rotate": True}, 0.18),
    ("lorenz96", {"method": "etkf", "members": 7, "inflation": 1.04, "localization": 7.28, "rotate": True}, 0.22),
    ("lorenz96", {"method": "enkf", "members": 40, "inflation": 1.06}, 0.22),
    ("lorenz96", {"method": "eakf", "members": 28, "inflation": 1.02, "rotate": True}, 0.18),
    ("lorenz96", {"method": "eakf", "members": 7, "inflation": 1.07, "localization": 10.92, "rotate": True}, 0.23),
    ("lorenz96", {"method": "enkf-n", "members": 24, "rotate": True}, 0.21),
    ("lorenz63", {"method": "enkf", "members": 10, "inflation": 1.04}, 0.65),
    ("lorenz63", {"method": "enkf-n", "members": 10, "rotate": True}, 0.54),
    (
        "kuramoto-sivashinsky",
        {"method": "etkf", "members": 6, "inflation": 1.06, "localization": 25.0, "rotate": True},
        0.14,
    ),
]


def _run(name: str, preset: str, settings: dict[str, Any], reuse: Path | None = None) -> xr.Dataset:
    options = {"client": Client.current(), "pack": "auto", "settings": COMMON | settings, "reuse": reuse}
    return nenkf_dask.run(SWEEPS / f"{preset}.toml", FOLDER / f"{name}.zarr", **options)


def _listed(values: Any) -> str:
    return ", ".join(f"{value:.4f}" for value in np.ravel(values))


def _row(name: str, result: xr.Dataset, best: Any) -> list[str]:
    estimates = result["estimate"].values
    statistics = estimates.mean(axis=0), abs(estimates.mean(axis=0) - best), estimates.std(axis=0, ddof=1)
    return [name, *map(_listed, statistics), _listed(result["estimate_std"].mean("repeat")), "75,000"]


def noise() -> None:
    """The paper's cases. The grid has the same nature run, observations and length as the estimates."""
    grids = {
        "case1": {"grid.noise.sigma": {"start": 1.9, "stop": 2.5, "step": 0.025}},
        "case2": {
            "grid.noise.sigma": {"start": 2.0, "stop": 2.35, "step": 0.05},
            "grid.noise.rho": {"start": 0.27, "stop": 0.41, "step": 0.02},
        },
        "two-scale1": {"grid.noise.sigma": {"start": 1.4, "stop": 2.0, "step": 0.025}},
    }
    for case, grid in grids.items():
        swept = _run(f"{case}-grid", f"{case}-grid", {"cycles": 5000, **grid})
        best = best_point(swept)
        if best.edges:
            raise SystemExit(f"The best point of {case} is on the grid's edge.")
        values = list(best.point.values())
        each = [list(best_point(swept.isel(repeat=[r])).point.values()) for r in range(swept.sizes["repeat"])]
        rows = [
            [
                "grid",
                _listed(values),
                "",
                _listed(np.std(each, axis=0, ddof=1)),
                "",
                f"{5000 * swept['rmse'][..., 0].size:,}",
            ]
        ]
        variants = {"etkf": {}, "likelihood": LIKELIHOOD}
        if case == "case1":
            variants |= {f"{name}, unshared": own | {"estimate.shared_noise": False} for name, own in variants.items()}
        for name, settings in variants.items():
            rows.append(_row(name, _run(f"{case}-{name.replace(', ', '-')}", f"{case}-estimate", settings), values))
        table(
            case,
            ("", "Mean or best", "From the grid's best", "Scatter", "Own spread", "Filter cycles per repeat"),
            rows,
        )
    prior = {"estimate.prior.filter.observation_std": {"mean": 1.3, "std": 0.2}}
    row = _row("likelihood", _run("case1-error", "case1-estimate", LIKELIHOOD | prior), 0)
    table("Sigma with the observation error", ("Mean", "Scatter", "Own spread"), [[row[1], *row[3:5]]])


def localization() -> None:
    """Each repeat's estimate runs as a fixed filter, beside the grid's best point on the same repeat."""
    result = _run("lorenz96-estimate", "lorenz96-estimate", {})
    # The whole grid is costly, so 5 repeats find the points that can win, and a box around those gets all 20.
    whole = _run("lorenz96-grid", "lorenz96-localization", {"repeats": 5})["rmse"].mean("repeat")
    near = whole.where(whole < 1.05 * whole.min(), drop=True)
    box = {f"grid.{near[name].attrs['path']}": near[name].values for name in near.dims}
    grid = _run("lorenz96-box", "lorenz96-localization", box, reuse=FOLDER / "lorenz96-grid.zarr")
    best, plan, own = best_point(grid), plan_of("lorenz96-localization", COMMON), []
    variant = plan.variants[0]
    for repeat, estimate in enumerate(result["estimate"].values):
        settings = plan.settings_at(variant, np.array([0]))
        for path, value in zip(result["parameter"].values, estimate, strict=True):
            settings[:, variant.settings.slots[path].places] = value
        system = variant.system
        data = RepeatData.twin(system, variant.nature, run_nature(variant.nature, repeat), repeat)
        batch = Batch(system, {repeat: data}, settings)
        batch.advance(0, system.cycles)
        own.append(scores_of_filters(system, batch.states[0])["rmse"][0])
    excess = np.array(own) / grid["rmse"].isel(best.index).values - 1
    collapsed = int((result["diagnostics"] & Diagnosis.COLLAPSED).any("parameter").sum())
    rows = [
        ("The grid's best point", _listed(list(best.point.values())), _listed(grid["rmse"].isel(best.index).mean())),
        ("The estimates' mean", _listed(result["estimate"].mean("repeat")), f"{np.median(own):.3f} (median)"),
        ("Their scatter", _listed(result["estimate"].std("repeat", ddof=1)), ""),
        ("Their own spread", _listed(result["estimate_std"].mean("repeat")), ""),
    ]
    table("Lorenz-96 with 10 members", ("", "Inflation, half-width", "rmse"), rows)
    print(f"\nWithin 3% of the best: {(excess < 0.03).sum()} of {len(excess)}. Collapsed: {collapsed}.")
    print(f"Excess in percent: {' '.join(f'{100 * value:.1f}' for value in np.sort(excess))}")


def published() -> None:
    """Each filter and model on the set-ups for which DAPPER lists a score."""
    rows = []
    for model, options, listed in PUBLISHED:
        experiment = nenkf_dask.Experiment(model={"name": model}, filter=options, repeats=5)
        result = nenkf_dask.run(experiment, settings=SET_UPS[model], client=Client.current(), pack="auto")
        rotated = "yes" if options.get("rotate") else ""
        tuning = (options["members"], options.get("inflation", ""), options.get("localization", ""), rotated)
        rows.append((f"`{model}`", f"`{options['method']}`", *map(str, tuning), listed, float(result["rmse"].median())))
    header = ("Model", "`method`", "Members", "Inflation", "Localization", "Rotated", "DAPPER's", "Ours")
    table("Published scores", header, rows)


if __name__ == "__main__":
    with cluster(2) as client, client.as_current():
        main([nile, influenza, counts, thalamic, coverage, case1, chaos, noise, bias, localization, published])
