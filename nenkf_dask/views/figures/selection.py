"""The charts that a store's data call for."""

from collections.abc import Iterator, Sequence

from nenkf_dask.views.figures.bad_runs import divergence_charts
from nenkf_dask.views.figures.box_plots import box_charts
from nenkf_dask.views.figures.chart import Chart
from nenkf_dask.views.figures.covariance import covariance_charts, offline_charts
from nenkf_dask.views.figures.fans import fan_charts
from nenkf_dask.views.figures.forecasts import forecast_charts
from nenkf_dask.views.figures.histories import history_charts
from nenkf_dask.views.figures.innovations import innovation_charts
from nenkf_dask.views.figures.maps import analysis_maps, map_charts
from nenkf_dask.views.figures.outputs import output_charts
from nenkf_dask.views.figures.pairing import with_overlays
from nenkf_dask.views.figures.posterior import posterior_charts
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.sampler import sampler_charts
from nenkf_dask.views.figures.samples import sample_charts
from nenkf_dask.views.figures.scores import score_charts
from nenkf_dask.views.figures.searches import search_charts
from nenkf_dask.views.figures.tuned import tuned_charts
from nenkf_dask.views.prediction import is_prediction


def charts_of(result: Result, others: Sequence[Result] = ()) -> Iterator[Chart]:
    """Yield a store's charts, with what the other stores add to them.

    The most informative come first. Each is computed only when it is asked for, so taking the first few is cheap.
    """
    if is_prediction(result.dataset):
        yield from fan_charts(result.dataset)
        return
    result = with_overlays(result, [other for other in others if not is_prediction(other.dataset)])
    if result.offline:
        yield from offline_charts(result)
        return
    yield from tuned_charts(result)
    yield from search_charts(result)
    yield from sample_charts(result)
    yield from score_charts(result)
    yield from forecast_charts(result)
    yield from map_charts(result)
    yield from posterior_charts(result)
    yield from history_charts(result)
    yield from box_charts(result)
    yield from sampler_charts(result)
    yield from covariance_charts(result)
    yield from divergence_charts(result)
    yield from innovation_charts(result)
    yield from analysis_maps(result)
    yield from output_charts(result)
