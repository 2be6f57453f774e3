"""Kernels that are written on lanes compile to vector instructions."""

import re

import numba
from support import small

from nenkf_dask.compiled import linalg
from nenkf_dask.compiled.layout import aligned_zeros
from nenkf_dask.compiled.models import lorenz96
from nenkf_dask.compiled.models.convention import STEP_SIGNATURE
from nenkf_dask.experiment.planning.trial import checked_plan


def test_the_hot_loops_are_vector_instructions():
    model = checked_plan(small()).variants[0].system.model
    step = numba.njit(STEP_SIGNATURE, _nrt=False)(lorenz96.build(model, 32))
    product = numba.njit(linalg.multiply.py_func)
    matrix = aligned_zeros(8, 8)
    product(matrix, matrix, matrix, 8, 8, 8, 1.0)
    for function in (step, product):
        code = function.inspect_asm(function.signatures[0])
        # The multiply-add instructions of x86 and ARM: first those on vectors, then those on single numbers.
        assert re.search(r"vfmadd\d+pd|fmla\s+v|fmla\.2d", code)
        assert not re.search(r"vfmadd\d+sd|fmadd\s+d", code)
