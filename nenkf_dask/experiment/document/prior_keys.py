"""The keys that each distribution of ``[estimate.prior]`` needs, and the value that stands in for its setting."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.estimators.distributions import FAMILIES
from nenkf_dask.experiment.document.faults import invalid, missing, no_effect
from nenkf_dask.experiment.document.paths import Document, lookup


def require_prior_keys(document: Document) -> None:
    """Refuse a prior that lacks a key of its distribution, that has one of another, or whose lists differ in length."""
    for path, prior in (lookup(document, "estimate.prior") or {}).items():
        _require_keys(f"estimate.prior.{path}", {key: value for key, value in prior.items() if value is not None})


def _require_keys(path: str, prior: Document) -> None:
    name = prior.get("distribution", "normal")
    needed = FAMILIES[name].keys if name in FAMILIES else ("mean", "std")
    circumstance = f'with distribution = "{name}", which is given by {" and ".join(needed)}'
    for key in needed:
        if key not in prior:
            raise missing(f"{path}.{key}", f"Add it: it is needed {circumstance}.")
    for key in ("mean", "std"):
        if key in prior and key not in needed:
            raise no_effect(f"{path}.{key}", circumstance)
    lengths = [len(prior[key]) for key in ("lower", "upper") if isinstance(prior.get(key), list)]
    if len(set(lengths)) > 1:
        raise invalid(f"{path}.upper", f"should have {lengths[0]} values, as lower has, not {lengths[1]}.")


def central_value(prior: Document) -> Any:
    """Return a prior's mean, or else the middle between its ends, as a number or a list."""
    if prior.get("mean") is not None:
        return prior["mean"]
    return (np.add(prior["lower"], prior["upper"]) / 2).tolist()


@contextmanager
def naming_central_values(document: Document, paths: Collection[str]) -> Iterator[None]:
    """Let an error about one of these settings say where its value came from, if the user never wrote that number."""
    try:
        yield
    except InputError as error:
        key = f"estimate.prior.{error.key}"
        prior = lookup(document, key) if error.key in paths else None
        if prior is None or "mean" in prior:
            raise
        advice = f"Its value is the middle between the ends of {key}. Change lower and upper there."
        raise type(error)(f"{error} {advice}", key=key) from None
