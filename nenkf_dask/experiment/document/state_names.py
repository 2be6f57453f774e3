"""The ``[state]`` table: names for the model's variables, which other keys may use in place of their numbers."""

from typing import Any

from nenkf_dask.errors import suggest
from nenkf_dask.experiment.document.defaults import DEFAULT_OPERATOR
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document, changed, lookup
from nenkf_dask.experiment.document.validation import values_of


def with_numbered_variables(document: Document) -> Document:
    """Put a variable's number in the place of each name. The later stages know variables by their numbers alone."""
    names = lookup(document, "state.names") or []
    for name in (name for name in names if names.count(name) > 1):
        raise invalid("state.names", f"has {name!r} twice. Give each variable a name of its own.")
    has_operator = any(name not in (None, DEFAULT_OPERATOR) for name in values_of(document, "observations.operator"))
    observes_variables = not has_operator and lookup(document, "observations.locations") is None

    def numbered(path: str, value: Any) -> Any:
        if isinstance(value, list):
            return [numbered(path, each) for each in value]
        if isinstance(value, dict):
            return {key: numbered(path, each) for key, each in value.items()}
        if not isinstance(value, str):
            return value
        if "observations." in path and not observes_variables:
            raise fault_in(path, f"with an operator or locations, it counts their outputs. Give {value!r} as a number.")
        if value not in names:
            advice = suggest(value, names) if names else "Give its number, or list the names in state.names."
            raise fault_in(path, f"no variable is named {value!r}. {advice}")
        return names.index(value)

    paths = ("state.reset", "observations.columns", "observations.variables", "grid.observations.variables")
    return changed(document, {path: numbered(path, lookup(document, path)) for path in paths})


def checked_state(document: Document) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Return the names of a complete document's variables, which may be none, and the variables that are reset."""
    size = document["model"]["size"]
    names = lookup(document, "state.names") or []
    reset = lookup(document, "state.reset") or []
    if names and len(names) != size:
        raise invalid("state.names", f"should have {size:,} names, one for each variable, not {len(names):,}.")
    if reset and max(reset) >= size:
        raise invalid("state.reset", f"names variable {max(reset)}, but the model has {size}, numbered from 0.")
    return tuple(names), tuple(reset)
