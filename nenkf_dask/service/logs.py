"""What ``nenkf logs`` prints, for a store on this disk or for a job of the service."""

from pathlib import Path

from nenkf_dask.service.markers import JobMarkers
from nenkf_dask.store.reading import reading


def logs_in(store: Path) -> dict[str, list[str]]:
    """Return the ``history`` of a store's job, if it had one, and a paragraph for each of its ``failed_runs``."""
    from nenkf_dask.views.failed_runs import failed_runs, logs_text  # This imports xarray, which is slow.

    with reading(store):
        return {"history": JobMarkers(store).history(), "failed_runs": list(logs_text(failed_runs(store)))}
