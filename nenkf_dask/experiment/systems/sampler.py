"""The ``[estimate]`` table with ``method = "posterior"``: the draws that are wanted, and the runs they may take."""

from dataclasses import dataclass

from nenkf_dask.errors import InputError
from nenkf_dask.estimators.posterior import POSTERIOR, runs_per_generation
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.binding import checked_options
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.unknowns import Unknowns, build_unknowns

# By default the sampler may take this many generations to find the posterior, and then this many runs for each draw.
_SEARCHING_GENERATIONS = 40
_RUNS_PER_DRAW = 10


@dataclass(frozen=True)
class Sampler(Unknowns):
    """The posterior's sampler as one experiment has set it up."""

    draws: int  # the effective draws that are wanted
    max_runs: int

    @property
    def runs_per_generation(self) -> int:
        """Of the filter."""
        return runs_per_generation(len(self.parameters))

    @property
    def most_generations(self) -> int:
        """That fit into ``max_runs``, beside the last run, which is at the posterior mean."""
        return (self.max_runs - 1) // self.runs_per_generation

    @property
    def expected_runs(self) -> int:
        """A rough guess, for the progress and the predicted cost."""
        searching = (2 + len(self.parameters)) * self.runs_per_generation
        return min(searching + self.draws * 3 // 2, self.max_runs)


def build_sampler(table: Document, settings: Settings) -> Sampler:
    """The sampler of a complete ``[estimate]`` table."""
    if not table["shared_noise"]:
        raise InputError(
            'estimate.shared_noise = false has no effect with estimate.method = "posterior", whose runs always share '
            "their draws. Remove it."
        )
    unknowns = build_unknowns(table["prior"], settings)
    options = checked_options(POSTERIOR, table, "estimate")
    draws = options["draws"]
    generation = runs_per_generation(len(unknowns.parameters))
    max_runs = options.get("max_runs", _SEARCHING_GENERATIONS * generation + _RUNS_PER_DRAW * draws)
    fewest_runs = generation + draws
    if max_runs < fewest_runs:
        raise InputError(
            f"estimate.max_runs = {max_runs:,} cannot give {draws:,} effective draws. Raise it to well over "
            f"{fewest_runs:,}, or lower estimate.draws."
        )
    return Sampler(**vars(unknowns), draws=draws, max_runs=max_runs)
