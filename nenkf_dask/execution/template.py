"""Importing this makes a process the template of workers. See :mod:`nenkf_dask.execution.forking`."""

import gc
import os
from contextlib import suppress
from importlib import import_module

from nenkf_dask.execution import forking

if os.environ.get("PYTHONSAFEPATH") == forking.__name__:  # it is not for the programs that a model may start
    del os.environ["PYTHONSAFEPATH"]

gc.disable()
with suppress(Exception):  # a worker will meet the same error, and can report it
    for module in ("distributed", "nenkf_dask.execution.workers", "nenkf_dask.execution.nested_tasks"):
        import_module(module)
    import_module("nenkf_dask.execution.tasks").load_kernels()
gc.freeze()  # a collection would copy every page that the workers share
gc.enable()
