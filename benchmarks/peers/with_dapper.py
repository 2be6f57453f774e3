"""The middle filter of a workload in DAPPER, with its default statistics or with as few as it allows."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from workload import Workload, serve

_RADIUS_TO_HALF_WIDTH = 1.82  # DAPPER's convention for the Gaspari-Cohn taper


def prepare(work: Workload) -> Callable[[], tuple[float, int, float]]:
    """Set up the hidden Markov model. The model carries the AR(1) noise, which DAPPER has no place for."""
    import dapper
    from dapper import da_methods, mods
    from dapper.mods import KS, Lorenz96, integration
    from dapper.tools import localization, progressbar

    clock = getattr(time, os.environ.get("CLOCK", "perf_counter"))
    progressbar.disable_progbar = True
    if sys.argv[2] == "fewest":
        dapper.rc.comps.error_only, dapper.rc.comps.max_spectral, dapper.rc.field_summaries = True, 0, ["rms"]
    (size, members), cycles, sigma = work.ensemble.shape, len(work.truth), work.sigmas[len(work.sigmas) // 2]
    generator, noise = np.random.default_rng(1), np.zeros((members, size))

    def step(x: np.ndarray, t: float, dt: float) -> np.ndarray:
        if not sigma:
            return Lorenz96.step(x, t, dt)
        phi = work.phi if t > dt / 2 else 0.0
        noise[...] = phi * noise + (1 - phi**2) ** 0.5 * sigma * generator.standard_normal(noise.shape)
        forcing = work.a0 + noise
        return integration.rk4(lambda x, _: Lorenz96.dxdt_autonomous(x) + work.a1 * x + forcing, x, t, dt)

    observed = mods.partial_Id_Obs(size, np.arange(size))
    is_lorenz = work.model.startswith("lorenz96")
    per_analysis = 2 if is_lorenz else 4  # variables, as in DAPPER's own set-ups
    localizer = localization.nd_Id_localization((size,), (per_analysis,))
    model = mods.HiddenMarkovModel(
        mods.Operator(M=size, model=step if is_lorenz else KS.Model(dt=work.dt).step, noise=0),
        mods.Operator(**observed, noise=1, localizer=localizer),
        mods.Chronology(work.dt, dko=work.steps, Ko=cycles - 1, BurnIn=0),
        mods.RV(M=size, func=lambda count: work.ensemble.T.copy()),
    )
    truth = np.repeat(np.vstack([work.truth[:1], work.truth]), [1] + [work.steps] * cycles, axis=0)

    def run() -> tuple[float, int, float]:
        dapper.set_seed(1)
        options = {"N": members, "infl": work.inflation, "rot": work.rotate}
        local = {"loc_rad": work.half_width / _RADIUS_TO_HALF_WIDTH}
        filters = {  # by our name, and whether it is localized
            ("etkf", False): partial(da_methods.EnKF, "Sqrt"),
            ("etkf", True): partial(da_methods.LETKF, **local),
            ("enkf", False): partial(da_methods.EnKF, "PertObs"),
            ("eakf", False): partial(da_methods.EnKF, "Serial"),
            ("eakf", True): partial(da_methods.SL_EAKF, **local),
            ("enkf-n", False): da_methods.EnKF_N,
            ("enkf-n", True): partial(da_methods.LETKF, xN=1.0, **local),
        }
        method = filters[work.method, work.half_width > 0](**options)
        started = clock()
        method.assimilate(model, truth, work.observations, liveplots=False)
        return clock() - started, cycles, float(method.stats.err.rms.a[work.spinup :].mean())

    return run


if __name__ == "__main__":
    serve(prepare)
