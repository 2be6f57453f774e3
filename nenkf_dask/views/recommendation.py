"""Which methods and settings suit an experiment. ``docs/background/evidence.md`` has the evidence."""

from collections.abc import Collection

from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.defaults import resamples
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.sampling import has_correlated_noise, has_noise, members_for_exact_sampling
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.strategies.posterior import POSTERIOR

SHORT_RECORD = 1000  # One pass of the nested filters needs more observation times than this.
MANY_PARAMETERS = 30  # A posterior of more takes too many runs.
_FITTED = ("noise.", "model.", "filter.observation_std")


def recommendation(plan: Plan) -> str:
    """Say whether an experiment's ``estimate.method`` suits it and, if not, which does."""
    systems = [variant.system for variant in plan.variants]
    nested = [system for system in systems if system.estimator]
    methods = {each.method_name for system in systems for each in (system.estimator, system.strategy) if each}
    if len(methods) > 1:
        return "swept"
    (method,) = methods
    if not nested and method != POSTERIOR.name:
        return method
    if len(plan.parameters) > MANY_PARAMETERS:
        if nested and all(system.estimator and system.estimator.localized for system in nested):
            return f"{method} with localization, which suits a map"
        return f"{method}, but {len(plan.parameters):,} parameters are too many for it; see estimate.localization"
    cycles = min((system.cycles for system in nested), default=None)
    drifts = any(system.estimator and system.estimator.drift for system in nested)
    remedy = "" if drifts else '; set estimate.method = "posterior"'  # A posterior's parameters are constant.
    if cycles is not None and cycles <= SHORT_RECORD:
        return f"{method}, but {cycles:,} times are too few for it{remedy}"
    if any(system.noise is None for system in nested):
        return f"{method}, but without noise its intervals are too narrow{remedy}"
    if method == "etkf" and not all(path.startswith("noise.") for path in plan.parameters):
        return 'etkf, which is made for the noise\'s parameters; for the others, set estimate.method = "likelihood"'
    return f"{method}, which suits this experiment"


def noise_advice(experiment: Document, varied: Collection[str]) -> list[str]:
    """Recommend what removes the bias of correlated noise, if the ``varied`` paths fit the noise or the model.

    Either key alone can make an estimate worse, and so can more members without them. So they go together.
    """
    wanted = {"filter.update_noise": (True, "true"), "noise.sampling": ("exact", '"exact"')}
    is_fitted = any(path.startswith(_FITTED) and path not in wanted for path in varied)
    has_model = "model" in experiment  # A dataset may have lost its attributes.
    if not (has_model and is_fitted and has_noise(experiment, varied) and has_correlated_noise(experiment, varied)):
        return []
    if all(map(resamples, values_of(experiment, "filter.method"))):  # A particle takes its noise with it.
        return []
    lacking = [path for path, (value, _) in wanted.items() if path not in varied and lookup(experiment, path) != value]
    needed = members_for_exact_sampling(experiment, varied)
    if not lacking or needed > limits.MEMBERS:
        return []
    changes = " and ".join(f"{path} = {spelling}" for path, (_, spelling) in wanted.items())
    if "filter.members" in varied or experiment["filter"]["members"] < needed:
        changes += f", with at least {needed:,} members"
    return [
        "The noise is correlated in time, so the best settings are biased unless the analysis updates the noise and "
        f"it is sampled exactly. Use both {changes}."
    ]
