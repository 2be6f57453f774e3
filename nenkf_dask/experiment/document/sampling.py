"""``noise.sampling``: its default, and the members that exact sampling needs.

``varied`` are the paths that an experiment sweeps or estimates.
"""

from collections.abc import Collection

from nenkf_dask.experiment.document.catalogue import MODELS
from nenkf_dask.experiment.document.defaults import complete_model, default_phi, resamples
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.noise.exact_sampling import fewest_members
from nenkf_dask.strategies.posterior import POSTERIOR


def prefers_exact_sampling(document: Document, edition: int) -> bool:
    """Tell whether the default is exact wherever the members suffice. In any other experiment it is random."""
    return edition >= 3 and POSTERIOR.name in values_of(document, "estimate.method")


def has_noise(document: Document, varied: Collection[str]) -> bool:
    return "noise" in document or any(path.startswith("noise.") for path in varied)


def has_correlated_noise(document: Document, varied: Collection[str]) -> bool:
    """Tell whether the AR(1) coefficient may be other than 0 in some filter."""
    phi = document.get("noise", {}).get("phi", default_phi(document["model"]))
    return phi != 0 or "noise.phi" in varied


def members_for_exact_sampling(document: Document, varied: Collection[str]) -> int:
    model = complete_model(document["model"])
    variables = MODELS[model["name"]].variables(model) if model.get("name") in MODELS else model["size"]
    return fewest_members(variables, model["size"], has_correlated_noise(document, varied))


def with_sampling(document: Document, varied: Collection[str], edition: int) -> Document:
    """Give one grid point's document a posterior's default, and refuse exact sampling with too few members."""
    sampling = lookup(document, "noise.sampling")
    is_open = sampling is None and has_noise(document, varied) and prefers_exact_sampling(document, edition)
    if not (is_open or sampling == "exact"):
        return document
    if resamples(document["filter"]["method"]):
        if is_open:
            return changed(document, {"noise.sampling": "random"})
        raise invalid("noise.sampling", '= "exact" would bias the likelihood of a particle filter. Remove it.')
    needed = members_for_exact_sampling(document, varied)
    members = document["filter"]["members"]
    if is_open:
        return changed(document, {"noise.sampling": "exact" if members >= needed else "random"})
    if members < needed:
        noise = "correlated" if has_correlated_noise(document, varied) else "white"
        raise invalid(
            "noise.sampling",
            f'= "exact" needs at least {needed:,} members for this model\'s size and noise that is {noise} in time, '
            f'but filter.members = {members:,}. Raise that, or set noise.sampling = "random".',
        )
    return document
