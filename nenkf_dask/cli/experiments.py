"""The commands that start from an experiment file, and the one that prepares for them."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nenkf_dask.cli import options
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError

if TYPE_CHECKING:
    from nenkf_dask.experiment.planning.plan import Plan


def read_plan(file: Path, assignments: list[str] | None, edition: int | None = None) -> "Plan":
    from nenkf_dask.experiment.document.experiment import parse_assignments
    from nenkf_dask.store.planning import plan_of

    return plan_of(file, parse_assignments(assignments or ()), edition)


def _run_command(file: Path) -> list[str]:
    return ["nenkf", "run", str(file), "--out", f"{file.stem}.zarr"]


def init(
    preset: Annotated[str | None, Argument(metavar="[PRESET]", help="The example to copy.", show_default=False)] = None,
    out: Annotated[Path, options.path_option("FOLDER", "Where to copy it. [default: this folder]")] = Path(),
) -> None:
    """List the example experiments, or copy one out."""
    from nenkf_dask import presets

    if preset is None:
        descriptions = presets.descriptions()
        width = max(map(len, descriptions), default=0)
        for name, description in descriptions.items():
            print(f"{name:{width}}  {description}")
        print("\nCopy one with: nenkf init PRESET")
    else:
        files = presets.copy_out(preset, out)
        print(f"Wrote {', '.join(map(str, files))}. Run it with:")
        for command in presets.compiling_commands(preset):
            print(command if out == Path() else f"(cd {shlex.quote(str(out))} && {command})")
        packing = ["--pack", "auto"] if presets.packing_pays(preset) else []
        print(shlex.join([*_run_command(files[0]), *packing]))
        for command in presets.following_commands(preset):
            print(command)


@options.cluster_flags("workers", "max_jobs")
def check(
    cluster: ClusterOptions,
    file: options.File,
    assignments: options.Assignments = None,
    pack: options.Pack = "1",
    workers: Annotated[int | None, Option(metavar="N", help="Cores to plan for. [default: this machine's]")] = None,
) -> None:
    """Validate an experiment, and print the tasks, memory, disk and time that it needs."""
    from nenkf_dask.cli.late_session import late_session

    with late_session(cluster, pack):
        plan = read_plan(file, assignments)
        if plan.inputs.prediction:
            raise InputError(f"{file} is a prediction, which nenkf predict has checked. Check the fit's experiment.")
        from nenkf_dask.scheduling.packing import parse_pack
        from nenkf_dask.views.check_report import timed_outlook

        command = _run_command(file)
        for assignment in assignments or ():
            command += ["--set", assignment]
        print(f"{file} is valid.\n{timed_outlook(plan, parse_pack(pack), workers, command)}")


def compile() -> None:
    """Fill the cache of compiled kernels now, so that no run has to wait for it."""
    from nenkf_dask.compiled.cache import write_entry
    from nenkf_dask.errors import RunError
    from nenkf_dask.simulation.warming import compile_kernels

    folder = write_entry("can-be-written", b"")
    if folder is None:
        raise RunError("No folder for the cache can be written. Set NENKF_CACHE_DIR to one that can.")
    compile_kernels()
    print(f"The kernels for this kind of processor are cached in {folder}.")


@options.cluster_flags()
def run(
    cluster: ClusterOptions,
    file: options.File,
    out: Annotated[Path, options.store_option("STORE", "The Zarr store to fill, or to continue.")],
    assignments: options.Assignments = None,
    pack: options.Pack = "1",
    reuse: Annotated[
        Path | None, options.path_option("OLD_STORE", "Copy the runs that this store has finished.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Start afresh if STORE exists.")] = False,
) -> None:
    """Run an experiment and print its answer. The same command continues a stopped run."""
    from nenkf_dask.cli.late_session import late_session
    from nenkf_dask.store.planning import edition_for

    with late_session(cluster, pack) as session:
        plan = read_plan(file, assignments, edition_for(out, overwrite))
        if not cluster.is_elsewhere:
            from nenkf_dask.clusters.forking import start_template

            # The cluster will be on this machine. Its workers get ready while this process does the slow imports below.
            start_template("nenkf_dask.scheduling.template")
        from nenkf_dask.cli.results import show

        session().run(plan, out, reuse=reuse, overwrite=overwrite)
        show(out)
