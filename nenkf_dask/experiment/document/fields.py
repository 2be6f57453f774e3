"""``space.fields``, which is a count or a list of names."""

from nenkf_dask.errors import suggest
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.paths import Document, lookup

FieldLabels = tuple[str, ...] | range


def field_labels(document: Document) -> FieldLabels:
    """Return the names of the fields, or their numbers if they have no names."""
    written = lookup(document, "space.fields") or 1
    return tuple(written) if isinstance(written, list) else range(written)


def field_count(document: Document) -> int:
    return len(field_labels(document))


def field_number(path: str, field: int | str, labels: FieldLabels) -> int:
    """Return the number of the field that the setting at ``path`` gives by its name or its number."""
    if isinstance(field, int):
        if field >= len(labels):
            raise invalid(path, f"names field {field}, but there are {len(labels)}, from 0.")
        return field
    if isinstance(labels, range):
        raise invalid(path, f"names {field!r}, but the fields have no names. List those in space.fields.")
    if field not in labels:
        raise invalid(path, f"names {field!r}, which is not in space.fields. {suggest(field, labels)}")
    return labels.index(field)
