"""A task uses one core, also on a worker that the user started with other settings."""

from resilience.rig import until
from support import small

import nenkf_dask


def test_each_worker_thread_has_one_thread_of_blas_and_numba(empty_client, start, background):
    def step(x, forcing, t, dt):
        import numba
        import threadpoolctl
        from distributed import Worker

        threads = {numba.get_num_threads(), *(pool["num_threads"] for pool in threadpoolctl.threadpool_info())}
        assert threads == {1} or not any(worker.name == "late" for worker in Worker._instances), threads
        return 0.5 * x + forcing

    experiment = small({"model": {"name": step, "size": 2, "dt": 1.0}, "initial": {"mean": 0.0, "std": 1.0}})
    experiment = experiment.with_settings({"cycles": 2, "spinup": 0, "observations.every": 1, "compiled": False})
    waiting = background.submit(nenkf_dask.run, experiment, client=empty_client, progress=False)
    until(lambda: empty_client.cluster.scheduler.tasks or waiting.done())
    two_threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "2")
    start.worker(
        empty_client.scheduler.address,
        "--name",
        "late",
        "--preload",
        "import numba; numba.get_num_threads()",
        env=two_threads,
    )
    assert waiting.result().status.item() == 1
