"""What Dask, the barrier and starting up cost, and how well ``nenkf check`` predicts a run's time."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distributed import Client
from harness import NENKF, SWEEPS, cluster, cycle_timer, main, medians, plan_of, run_command, table, timed

import nenkf_dask
from nenkf_dask.execution.cost import predict_cost

BARE_CLUSTER = """
from distributed import LocalCluster
if __name__ == "__main__":
    LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0").close()
"""


def _run(client: Client, preset: str, settings: dict[str, Any], pack: Any) -> Callable[[], float]:
    """A timer of one run on a cluster that is up and has loaded the kernels."""

    def run(**shorter: Any) -> None:
        nenkf_dask.run(SWEEPS / f"{preset}.toml", client=client, pack=pack, settings=settings | shorter, progress=False)

    run(cycles=10, spinup=0)
    return lambda: timed(run)


def _nothing(*_: object) -> None:
    return None


def nested() -> None:
    """A nested run beside its filter cycles alone, and beside an empty barrier."""
    rows, settings = [], {"repeats": 2}
    with cluster(1) as client:
        for method, filters in (("etkf", 15), ("likelihood", 15), ("etkf", 60)):
            own = settings | {"estimate.method": method, "estimate.filters": filters}
            alone = cycle_timer(plan_of("case1-estimate", {"estimate": None}), filters)
            seconds = medians({"run": _run(client, "case1-estimate", own, "auto"), "cycle": alone}, 3)
            cycles = 2 * 5000 * filters * seconds["cycle"]
            rows.append((method, filters, seconds["run"], cycles, seconds["run"] / cycles))
    table(
        "Two repeats of case I with --pack auto, on one worker",
        ("", "N_J", "Seconds", "Its filter cycles alone", "Ratio"),
        rows,
    )

    with cluster(2) as client:

        def barriers() -> None:
            for _ in range(60):
                client.submit(_nothing, *client.map(_nothing, range(15), pure=False), pure=False).result()

        contenders = {
            "run": _run(client, "case1-estimate", {"cycles": 1000}, 1),
            "barrier": lambda: timed(barriers) / 60,
            "cycle": cycle_timer(plan_of("case1-estimate", {"estimate": None}), 1),
        }
        seconds = medians(contenders, 3)
    outer, arithmetic = seconds["run"] / 200, 15 * 10 * 5 * seconds["cycle"] / 2
    row = 1e3 * outer, 1e3 * seconds["barrier"], 1e3 * arithmetic, outer / (seconds["barrier"] + arithmetic)
    table(
        "An unpacked outer cycle of case I on two workers, in ms",
        ("Ours", "Empty barrier", "Arithmetic", "Ratio to their sum"),
        [row],
    )


def cores() -> None:
    """What the machine gives: the kernel alone in one process, and in two that share nothing."""
    code = "from harness import *\nf = cycle_timer(plan_of('case1-grid'))\nwhile input() == '': print(f(), flush=True)"
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": Path(__file__).parent}
    with (
        subprocess.Popen([sys.executable, "-c", code], **options) as first,
        subprocess.Popen([sys.executable, "-c", code], **options) as second,
    ):

        def rate(*processes: Any) -> float:
            for process in processes:
                print(file=process.stdin, flush=True)
            return sum(1 / float(process.stdout.readline()) for process in processes)

        rates = medians({1: lambda: rate(first), 2: lambda: rate(first, second)}, 5)
        for process in (first, second):
            print("end", file=process.stdin, flush=True)
    table(
        "Filter cycles per second, with no Dask",
        ("1 process", "2", "Speed-up"),
        [(*rates.values(), rates[2] / rates[1])],
    )


def workers() -> None:
    """One worker and two, beside the cost model."""
    cases = [
        ("case1-grid", {}, "auto"),
        ("case1-grid", {"repeats": 4}, 1),
        ("case1-grid", {"repeats": 1, "cycles": 250, "grid.noise.sigma.step": 0.002}, 1),
        ("case1-estimate", {"repeats": 4}, "auto"),
        ("case1-estimate", {"cycles": 500}, 1),
    ]
    rows = []
    with cluster(1) as one, cluster(2) as two:
        for preset, settings, pack in cases:
            timers = {1: _run(one, preset, settings, pack), 2: _run(two, preset, settings, pack)}
            seconds, plan = medians(timers, 1), plan_of(preset, settings)
            both = [value for n in (1, 2) for value in (seconds[n], predict_cost(plan, pack, n).seconds)]
            rows.append(
                (preset, ", ".join(f"{k} = {v}" for k, v in settings.items()), pack, *both, seconds[1] / seconds[2])
            )
    header = ("", "Settings", "--pack", "1 worker", "Predicted", "2 workers", "Predicted", "Speed-up")
    table("Seconds on a cluster that is up", header, rows)


def start() -> None:
    """With a warm cache."""

    def command(*arguments: str) -> Callable[[], float]:
        return lambda: timed(lambda: subprocess.run(arguments, check=True, capture_output=True))

    tiny = [word for setting in ("cycles=20", "spinup=0", "repeats=1", "grid=") for word in ("--set", setting)]
    contenders = {
        "nenkf --help": command(*NENKF, "--help"),
        "import distributed, xarray": command(sys.executable, "-c", "import distributed, xarray"),
        "A tiny nenkf run": lambda: run_command("case1-grid", "--workers", 2, *tiny).seconds,
        "A bare LocalCluster": command(sys.executable, "-c", BARE_CLUSTER),
    }
    seconds = list(medians(contenders, 3).items())
    rows = [(*ours, *other, ours[1] / other[1]) for ours, other in (seconds[:2], seconds[2:])]
    table("Start-up", ("", "Seconds", "Beside", "Seconds", "Ratio"), rows)


if __name__ == "__main__":
    main([start, nested, cores, workers])
