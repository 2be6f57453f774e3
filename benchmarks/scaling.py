"""How time and memory grow with members, variables, inner filters, points and cycles."""

import time
import tracemalloc

from harness import averaged, batch_maker, cycle_timer, main, medians, plan_of, run_command, table

from nenkf_dask.experiment.document.catalogue import FILTERS


def kernels() -> None:
    """One core's cost of a packed filter cycle."""
    settings = [{"filter.members": n} for n in (8, 30, 120, 480)] + [{"model.size": n} for n in (16, 40, 160)]
    settings += [{"noise.structure": "exponential", "noise.rho": 0.3}]
    plans = [plan_of("case1-grid", {"cycles": 100, "spinup": 0, **own}) for own in settings]
    seconds = medians({i: averaged(cycle_timer(plan, 16), 0.3) for i, plan in enumerate(plans)}, 9)
    rows = [(", ".join(f"{k} = {v}" for k, v in settings[i].items()), s / seconds[1]) for i, s in seconds.items()]
    table("The paper's filter with one change", ("", "A cycle's time, relative to the paper's"), rows)


def numpy_filters() -> None:
    """The filters that run in NumPy, beside the compiled ETKF, on Lorenz-96 with 40 variables."""
    common = {"grid": None, "cycles": 100, "spinup": 0, "filter.inflation": 1.04}
    set_ups = ({"filter.members": 24}, {"filter.members": 7, "filter.localization": 7.28})
    methods = [name for name in FILTERS if not FILTERS[name].resamples]
    timers = {}
    for method in methods:
        for column, set_up in enumerate(set_ups):
            plan = plan_of("lorenz96-localization", common | set_up | {"filter.method": method})
            timers[method, column] = averaged(cycle_timer(plan, clock=time.process_time), 0.2)
    seconds = medians(timers, 3)
    rows = [(f"`{method}`", *(seconds[method, i] / seconds["etkf", i] for i in (0, 1))) for method in methods]
    table("A cycle's time, relative to the compiled ETKF's", ("", "24 members", "7 members, localized"), rows)


def letkf() -> None:
    """Ten times the variables."""
    common = {"grid": None, "cycles": 40, "spinup": 0, "filter.localization": 7.28, "filter.inflation": 1.04}
    plans = {size: plan_of("lorenz96-localization", common | {"model.size": size}) for size in (400, 4000)}
    seconds, peaks = medians({size: cycle_timer(plan) for size, plan in plans.items()}, 5), {}
    for size, plan in plans.items():
        tracemalloc.start()
        batch_maker(plan)[0]().advance(0, 40)
        peaks[size] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    rows = [(size, 1e3 * seconds[size], peaks[size] / 1e6) for size in plans]
    ratios = ("Ratio", seconds[4000] / seconds[400], peaks[4000] / peaks[400])
    table("The LETKF with 10 members", ("Variables", "ms per cycle", "MB, with the data"), [*rows, ratios])


def _sets(**settings: object) -> list[str]:
    return [word for path, value in settings.items() for word in ("--set", f"{path.replace('__', '.')}={value}")]


def points(pack: str = "auto") -> None:
    """Large grids of short points."""
    rows = []
    for count in (10_000, 100_000):
        axes = {"grid__noise__sigma": "{start=1, stop=2.99, step=0.02}"}
        axes["grid__filter__inflation"] = f"{{start=1, stop={1 + (count // 100 - 1) / 10_000}, step=0.0001}}"
        done = run_command("case1-grid", "--workers", 2, "--pack", pack, *_sets(repeats=1, cycles=20, spinup=0, **axes))
        rows.append((f"{count:,}", pack, done.seconds, done.driver_bytes / 1e6, done.files))
    table(
        "Points of 20 cycles, on two workers",
        ("Points", "--pack", "Seconds", "Driver and scheduler, MB", "Files"),
        rows,
    )


def unpacked_points() -> None:
    """The same with a task per point."""
    points("1")


def cycles() -> None:
    """A long run holds its truth, its observations and its history of theta, and nothing else that grows."""
    rows = []
    for preset, count, kept in (
        ("case1-grid", 5000, 144),
        ("case1-grid", 500_000, 144),
        ("case1-estimate", 5000, 168),
        ("case1-estimate", 50_000, 168),
    ):
        done = run_command(preset, "--workers", 1, "--pack", "auto", *_sets(repeats=1, cycles=count, grid=""))
        rows.append((preset, f"{count:,}", count * kept / 1e6, done.driver_bytes / 1e6, done.worker_bytes / 1e6))
    table("Memory in MB", ("", "Cycles", "Data kept", "Driver", "Worker"), rows)


if __name__ == "__main__":
    main([kernels, numpy_filters, letkf, cycles, points, unpacked_points])
