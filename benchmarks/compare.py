"""The same work side by side: nenkf-dask, DAPPER, JAX and batched NumPy. ``make bench`` runs this."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numba
import numpy as np
from harness import NENKF, SWEEPS, averaged, batch_maker, cycle_timer, main, medians, plan_of, run_command, table, timed
from threadpoolctl import threadpool_limits

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.lanes import fma, load, total
from nenkf_dask.compiled.layout import LANES, aligned_zeros
from nenkf_dask.simulation.scoring import scores_of_filters

HERE = Path(__file__).parent
PEERS_PYTHON = os.environ.get("PEERS_PYTHON", HERE.parent / ".venv-peers" / "bin" / "python")
ROUNDS = 5
SAME_RMSE = 0.1  # each has its own draws, and over so few cycles that moves the RMSE by a few percent

PAPER = {"cycles": 400, "spinup": 50}
LORENZ = {"cycles": 400, "spinup": 100, "grid": None, "filter.inflation": 1.04}
WORKLOADS = {
    "The paper's filter: 8 variables, 30 members, 10 steps": ("case1-grid", PAPER),
    "ETKF: 40 variables, 24 members": ("lorenz96-localization", LORENZ | {"filter.members": 24}),
    "LETKF: 40 variables, 7 members": (
        "lorenz96-localization",
        LORENZ | {"filter.members": 7, "filter.localization": 7.28},
    ),
    "Kuramoto-Sivashinsky with the LETKF: 128 variables, 6 members": (
        "kuramoto-sivashinsky",
        LORENZ | {"filter.inflation": 1.06, "filter.localization": 25.0},
    ),
}
# Each filter that DAPPER has too, as (method, members, inflation, half-width). It has no localized `enkf`.
FILTERS = [
    ("etkf", 24, 1.04, None),
    ("etkf", 7, 1.04, 7.28),
    ("enkf", 40, 1.08, None),
    ("eakf", 24, 1.04, None),
    ("eakf", 7, 1.07, 7.28),
    ("enkf-n", 24, 1.0, None),
    ("enkf-n", 7, 1.0, 7.28),
]
PEERS = {
    "JAX": ("batched.py", "jax"),
    "NumPy, shared draws": ("batched.py", "numpy"),
    "NumPy, own draws": ("batched.py", "numpy-own"),
    "DAPPER, fewest statistics": ("with_dapper.py", "fewest"),
    "DAPPER, default statistics": ("with_dapper.py", "default"),
}
# Per member, variable and step: 4 stages of 8 operations, 5 to add them up, and 3 for the noise. Then about 11 products
# of 8 x 8 matrices and 2 of 8 x 30.
PAPER_OPERATIONS = 30 * 8 * 10 * 40 + 11 * 2 * 8**3 + 2 * 2 * 8 * 8 * 30


class Peer:
    """A contender in a process of its own, which does the work each time that it is asked."""

    def __init__(self, stack: ExitStack, name: str, work: Path, core: int = 0, clock: str = "perf_counter") -> None:
        script, mode = PEERS[name]
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        own = {"CORE": str(core), "CLOCK": clock, "DAPPER_DATA_ROOT": str(work.parent), "DAPPER_LIVEPLOTTING": "no"}
        command, pipes = (
            [PEERS_PYTHON, HERE / "peers" / script, work, mode],
            dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
        )
        self.process = stack.enter_context(
            subprocess.Popen(command, env=os.environ | one_thread | own, text=True, **pipes)
        )
        self.rmse = np.nan

    def start(self) -> None:
        """Ask for the work."""
        print(file=self.process.stdin, flush=True)

    def finish(self) -> float:
        """The seconds per filter cycle."""
        line = next(line for line in self.process.stdout if line.startswith("RESULT"))
        seconds, cycles, self.rmse = json.loads(line.removeprefix("RESULT"))
        return seconds / cycles

    def __call__(self) -> float:
        self.start()
        return self.finish()


def write_workload(file: Path, preset: str, settings: dict[str, Any]) -> float:
    """Give the peers our data from the second cycle on, with our first analysis. Returns our RMSE."""
    plan = plan_of(preset, settings)
    make, data = batch_maker(plan)
    batch, document = make(), plan.resolved
    system, model, middle = batch.system, document["model"], plan.points // 2
    batch.advance(0, 1)
    np.savez(
        file,
        model=model["name"],
        truth=data.truth[1 : system.cycles],
        observations=data.observations[1:],
        ensemble=batch.states.ensembles[0, middle, : model["size"], : system.members],
        sigmas=plan.axes[0].values if plan.axes else [0.0],
        phi=document.get("noise", {}).get("phi", 0.0),
        a0=model.get("a0", model.get("forcing", 0.0)),
        a1=model.get("a1", 0.0),
        dt=model["dt"],
        steps=data.steps[1],
        spinup=system.spinup - 1,
        inflation=document["filter"]["inflation"],
        method=system.filter.method,
        half_width=document["filter"].get("localization", 0.0),
        rotate=system.filter.rotate,
    )
    batch.advance(1, system.cycles)
    return float(scores_of_filters(system, batch.states[0])["rmse"][middle])


@numba.njit
def _multiply_add(count: int, start: Array) -> float:
    a, b, c, d, e, f = (
        load(start, 0, 0),
        load(start, 1, 0),
        load(start, 2, 0),
        load(start, 3, 0),
        load(start, 4, 0),
        load(start, 5, 0),
    )
    for _ in range(count):
        a, b, c = fma(a, 0.5, 0.25), fma(b, 0.5, 0.25), fma(c, 0.5, 0.25)
        d, e, f = fma(d, 0.5, 0.25), fma(e, 0.5, 0.25), fma(f, 0.5, 0.25)
    return total(a + b + c + d + e + f)


def operation_seconds() -> float:
    """Of one floating-point operation at the core's peak: independent fused multiply-adds on registers."""
    start, count = aligned_zeros(6, LANES), 30_000_000
    _multiply_add(1, start)
    return timed(lambda: _multiply_add(count, start)) / (count * 6 * LANES * 2)


def per_core() -> None:
    """Microseconds per filter cycle on one core."""
    for title, (preset, settings) in WORKLOADS.items():
        with ExitStack() as stack:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory()), "work.npz")
            rmse, plan, paper = write_workload(work, preset, settings), plan_of(preset, settings), settings is PAPER
            peers = {name: Peer(stack, name, work) for name in PEERS if paper or "DAPPER" in name}
            for peer in peers.values():  # the first time warms it up
                peer()
            ours: dict[str, Callable[[], float]] = {"nenkf-dask" + ", 41 filters packed" * paper: cycle_timer(plan)}
            if paper:
                ours["nenkf-dask, one filter"] = cycle_timer(plan_of(preset, {"cycles": 5000}), 1)
            if preset == "kuramoto-sivashinsky":
                ours["nenkf-dask, 9 filters packed"] = cycle_timer(plan, 9)
            lasting = {name: averaged(measure, 1.0) for name, measure in ours.items()}
            seconds = medians({"peak": operation_seconds, **lasting, **peers}, ROUNDS)
        peak, best = seconds.pop("peak"), seconds[next(iter(ours))]
        errors = {name: peers[name].rmse if name in peers else rmse for name in seconds}
        table(
            title,
            ("", "µs per cycle", "Ratio", "RMSE"),
            [(n, 1e6 * s, s / best, errors[n]) for n, s in seconds.items()],
        )
        if any(not abs(error / rmse - 1) < SAME_RMSE for error in errors.values()):
            raise SystemExit("The contenders do not reach the same RMSE.")
        if paper:
            print(f"\nThat is {PAPER_OPERATIONS * peak / best:.0%} of the core's peak, {1e-9 / peak:.1f} GFLOP/s.")


def _beside_dapper(method: str, members: int, inflation: float, half_width: float | None) -> tuple[object, ...]:
    preset = "lorenz96-localization"
    own = {"method": method, "members": members, "inflation": inflation, "localization": half_width}
    settings = LORENZ | {f"filter.{key}": value for key, value in own.items()}
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()), "work.npz")
        rmse = write_workload(work, preset, settings)
        dapper = Peer(stack, "DAPPER, fewest statistics", work, clock="process_time")
        ours = averaged(cycle_timer(plan_of(preset, settings), clock=time.process_time), 0.3)
        seconds = medians({"ours": ours, "DAPPER": dapper}, 3)
    # DAPPER's localized EnKF-N finds its inflation before it tapers the observations, and ours after.
    is_same_method = method != "enkf-n" or half_width is None
    if is_same_method and not abs(dapper.rmse / rmse - 1) < SAME_RMSE:
        raise SystemExit(f"With {own}, our RMSE is {rmse:.3f} and DAPPER's is {dapper.rmse:.3f}.")
    ratio = seconds["DAPPER"] / seconds["ours"]
    return f"`{method}`", members, half_width or "none", 1e6 * seconds["ours"], ratio, rmse, dapper.rmse


def filters() -> None:
    """Each filter beside DAPPER's, on Lorenz-96 with 40 variables, in CPU time."""
    header = ("", "Members", "Half-width", "µs per cycle", "DAPPER takes", "RMSE", "DAPPER's RMSE")
    with threadpool_limits(1):
        table("One filter, on one core", header, (_beside_dapper(*row) for row in FILTERS))


def own_models() -> None:
    """The truncated model as a user would write it, beside the built-in one."""
    own = {"size": 8, "dt": 0.005, "a0": 19.169, "a1": -0.813}
    common = PAPER | {"truth.model.name": "lorenz96-truncated", "grid.noise.sigma.step": 0.25}
    forms = {
        "Own, with np.roll": "with_arrays",
        "Own, with loops": "with_loops",
        "Own, with np.where": "with_where",
        "Own, with loops and a branch on a value": "with_a_branch",
        "Own, with np.roll, in Python": "in_python",
    }
    models: dict[str, dict[str, Any]] = {"Built in": {}}
    for name, function in forms.items():
        models[name] = {"model": {"name": f"{HERE / 'own_model.py'}:{function}", **own}}
    models["Own, with np.roll, in Python"]["cycles"] = 60
    seconds = medians(
        {name: averaged(cycle_timer(plan_of("case1-grid", common | s)), 0.5) for name, s in models.items()}, ROUNDS
    )
    table("Models", ("", "µs per cycle", "Ratio"), [(n, 1e6 * s, s / seconds["Built in"]) for n, s in seconds.items()])


def python_model() -> None:
    """A packed grid of a model that runs in Python, beside that model's own calls on all the rows at once."""
    model = {"name": f"{HERE / 'own_model.py'}:in_python", "size": 8, "dt": 0.005, "a0": 19.169, "a1": -0.813}
    settings = {"cycles": 100, "spinup": 10, "truth.model.name": "lorenz96-truncated", "model": model}
    plan = plan_of("case1-grid", settings)
    make, data = batch_maker(plan)
    system = plan.variants[0].system
    function = system.model.function.load()
    x = np.resize(data.truth, (plan.points * system.members, model["size"]))
    forcing = np.zeros_like(x)

    def calls_alone() -> float:
        seconds = timed(lambda: function(x, forcing, 0.0, model["dt"], a0=model["a0"], a1=model["a1"]))
        return seconds * data.steps[1] / plan.points

    make().advance(0, 2)
    contenders = {
        "The model's calls alone": averaged(calls_alone, 0.5),
        f"The whole cycle, {plan.points} filters packed": cycle_timer(plan),
        "The whole cycle, one filter": cycle_timer(plan, 1),
    }
    seconds = medians(contenders, ROUNDS)
    rows = [(name, 1e6 * each, each / seconds["The model's calls alone"]) for name, each in seconds.items()]
    table("A model in Python", ("", "µs per cycle", "Ratio"), rows)


def own_operators() -> None:
    """The paper's filter with an operator that changes nothing, beside direct observations."""
    forms = {"Direct": None, "Traced": "observe", "In Python": "observe_in_python"}
    timers = {}
    for name, function in forms.items():
        plan = plan_of(
            "case1-grid", PAPER | {"observations.operator": function and f"{HERE / 'own_model.py'}:{function}"}
        )
        timers[name, "packed"] = averaged(cycle_timer(plan), 0.3)
        timers[name, "alone"] = averaged(cycle_timer(plan, 1), 0.3)
    seconds = medians(timers, ROUNDS)
    rows = [(name, *(seconds[name, how] / seconds["Direct", how] for how in ("packed", "alone"))) for name in forms]
    table("Operators: a cycle's time, relative", ("", "41 filters packed", "One filter"), rows)


def first_run() -> None:
    """A short nested run, with an empty cache and with a full one."""

    def seconds(is_empty: bool) -> float:
        with tempfile.TemporaryDirectory() as scratch:
            variables = dict.fromkeys(("NENKF_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), scratch) if is_empty else {}
            command = [*NENKF, "run", SWEEPS / "case1-estimate.toml", "--out", "out.zarr", "--workers", "2"]
            command += ["--set", "cycles=50", "--set", "spinup=0", "--set", "repeats=1"]
            options: dict[str, Any] = {"cwd": scratch, "env": os.environ | variables, "capture_output": True}
            return timed(lambda: subprocess.run(command, check=True, **options))

    found = medians({"With an empty cache": lambda: seconds(True), "With a full cache": lambda: seconds(False)}, 3)
    table("A short nested run", ("", "Seconds"), list(found.items()))


def whole_commands() -> None:
    """The 41 x 25 grid on two cores, start-up included, beside NumPy's rate while it runs on both of them."""
    cycles, commands = 41 * 25 * 2500, {}

    def command(pack: str) -> float:
        commands[pack] = run_command("case1-grid", "--workers", 2, "--pack", pack)
        return commands[pack].seconds

    def projected(pair: list[Peer]) -> float:
        for peer in pair:
            peer.start()
        return cycles / sum(1 / peer.finish() for peer in pair)

    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()), "work.npz")
        write_workload(work, "case1-grid", PAPER)
        pairs = {name: [Peer(stack, name, work, core) for core in (0, 1)] for name in PEERS if "NumPy" in name}
        contenders = {name: lambda pair=pair: projected(pair) for name, pair in pairs.items()}
        seconds = medians(contenders | {pack: lambda pack=pack: command(pack) for pack in ("1", "auto")}, 3)
    rows = [(f"{name} (projected)", seconds[name], "", "", "") for name in pairs]
    for pack, done in commands.items():
        ratios = (seconds[name] / seconds[pack] for name in pairs)
        rows.append(
            (f"nenkf run --pack {pack}", seconds[pack], *ratios, max(done.driver_bytes, done.worker_bytes) / 1e6)
        )
    table("The 41 x 25 grid", ("", "Seconds", *(f"Against {name}" for name in pairs), "Largest process, MB"), rows)


if __name__ == "__main__":
    main([per_core, filters, own_models, python_model, own_operators, first_run, whole_commands])
