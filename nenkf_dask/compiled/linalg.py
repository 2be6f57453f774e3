"""Dense linear algebra for the small matrices of a filter, where a call to LAPACK costs more than the arithmetic.

It stands in for the ``@`` and the ``numpy.linalg`` of the NumPy methods.

A matrix is the upper left corner of a larger C-ordered array, so each function is told the sizes. Columns are processed
in whole vectors of ``LANES`` numbers. The spare columns, from a matrix's last one up to the next multiple of ``LANES``,
are therefore read and written too, and should hold zeros.
"""

import math
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper, inlined
from nenkf_dask.compiled.lanes import entry, fma, load, splat, store, total
from nenkf_dask.compiled.layout import LANES

ROOT_MATRICES = 4  # inverse_root needs so many matrices as its work space.


def _product(out: Array, left: Array, right: Array, rows: int, inner: int, columns: int, scale: float) -> None:
    """Set ``out = scale * left @ right``, for ``left`` (rows, inner) and ``right`` (inner, columns).

    ``left`` may be a transposed view.
    """
    last = rows - 1
    for j in range(0, columns, LANES):
        # With four rows at a time, the processor can work on one sum while it waits for the others.
        for i0 in range(0, rows, 4):
            i1 = min(i0 + 1, last)  # Where the rows run out, the last one is done again.
            i2 = min(i0 + 2, last)
            i3 = min(i0 + 3, last)
            sum0 = splat(0.0)
            sum1 = splat(0.0)
            sum2 = splat(0.0)
            sum3 = splat(0.0)
            for k in range(inner):
                factor = load(right, k, j)
                sum0 = fma(entry(left, i0, k), factor, sum0)
                sum1 = fma(entry(left, i1, k), factor, sum1)
                sum2 = fma(entry(left, i2, k), factor, sum2)
                sum3 = fma(entry(left, i3, k), factor, sum3)
            store(out, i0, j, scale * sum0)
            store(out, i1, j, scale * sum1)
            store(out, i2, j, scale * sum2)
            store(out, i3, j, scale * sum3)


multiply = helper(_product)
_inlined_multiply = inlined(_product)  # For matrices of 8 x 8, a call costs as much as the product.


@inlined
def combine(out: Array, a: float, first: Array, b: float, second: Array, rows: int, columns: int) -> None:
    """Set ``out = a * first + b * second``. ``out`` may be either of them."""
    for j in range(0, columns, LANES):
        for i in range(rows):
            store(out, i, j, fma(a, load(first, i, j), b * load(second, i, j)))


@helper
def transpose(out: Array, matrix: Array, rows: int, columns: int) -> None:
    """Set ``out = matrix[:rows, :columns].T``, with zeros in the spare columns."""
    last_vector = (rows - 1) // LANES * LANES
    for j in range(columns):
        store(out, j, last_vector, splat(0.0))
    for i in range(0, rows, 2):  # Two rows at a time halve the cost of the loop itself.
        next_i = min(i + 1, rows - 1)
        for j in range(columns):
            row = out[np.uintp(j)]  # An unsigned index spares numba's test for a negative one.
            value = entry(matrix, i, j)
            next_value = entry(matrix, next_i, j)
            row[np.uintp(i)] = value
            row[np.uintp(next_i)] = next_value


@inlined
def add_to_diagonal(matrix: Array, value: float, size: int) -> None:
    for i in range(size):
        matrix[i, i] += value


@inlined
def dot_rows(first: Array, i: int, second: Array, k: int) -> float:
    """Return ``first[i] @ second[k]``, over the whole width of ``first``."""
    sums: Any = splat(0.0)
    for j in range(0, first.shape[1], LANES):
        sums = fma(load(first, i, j), load(second, k, j), sums)
    return total(sums)


@helper
def factorize(out: Array, matrix: Array, size: int) -> float:
    """Factorize a symmetric ``matrix`` as ``Uᵀ D⁻¹ U``, where U is upper triangular and D is its diagonal.

    ``out`` gets U above its diagonal and ``D⁻¹`` on it. What it gets below the diagonal has no meaning. ``out`` may be
    ``matrix``. Returns the log-determinant, or NaN if the matrix is not positive definite.
    """
    log_determinant = 0.0
    product = 1.0  # of the pivots that are not yet in log_determinant
    for i in range(size):
        for j in range(i - i % LANES, size, LANES):
            row = load(matrix, i, j)
            for k in range(i):
                row = fma(-out[k, i] * out[k, k], load(out, k, j), row)
            store(out, i, j, row)
        pivot = out[i, i]
        if not 0.0 < pivot < math.inf:
            return math.nan
        out[i, i] = 1.0 / pivot
        product *= pivot
        if not 1e-50 < product < 1e50:  # A logarithm is slow, so it waits until the product is very large or small.
            log_determinant += math.log(product)
            product = 1.0
    return log_determinant + math.log(product)


@helper
def whiten(factor: Array, values: Array, size: int, columns: int) -> None:
    """Set ``values ← L⁻¹ values``, for ``values`` (size, columns).

    ``factor`` is what :func:`factorize` made of a matrix, and L is that matrix's Cholesky factor.
    """
    for i in range(size):
        scale = math.sqrt(factor[i, i])
        for j in range(0, columns, LANES):
            row = load(values, i, j)
            for k in range(i + 1, size):
                store(values, k, j, fma(-factor[i, k] * factor[i, i], row, load(values, k, j)))
            store(values, i, j, scale * row)


@helper
def solve(factor: Array, values: Array, size: int, columns: int) -> None:
    """Set ``values ← matrix⁻¹ values``, for ``values`` (size, columns). ``factor`` is from :func:`factorize`."""
    # The forward substitution goes from the first row down.
    for i in range(size):
        for j in range(0, columns, LANES):
            row = load(values, i, j)
            for k in range(i):
                row = fma(-factor[k, i], load(values, k, j), row)
            store(values, i, j, factor[i, i] * row)
    # The back substitution goes from the last row up.
    for rows_below in range(size):
        i = size - 1 - rows_below
        for j in range(0, columns, LANES):
            known = splat(0.0)
            for from_last in range(rows_below):
                k = size - 1 - from_last
                known = fma(factor[i, k], load(values, k, j), known)
            store(values, i, j, fma(-factor[i, i], known, load(values, i, j)))


@helper
def invert(out: Array, matrix: Array, size: int) -> bool:
    """Set ``out = matrix⁻¹``, for a symmetric matrix, which is overwritten by its factors.

    Returns False if the matrix is not positive definite.
    """
    if math.isnan(factorize(matrix, matrix, size)):
        return False
    for i in range(size):
        for j in range(0, size, LANES):
            store(out, i, j, splat(0.0))
        out[i, i] = 1.0
    solve(matrix, out, size, size)
    return True


@helper
def inverse_root(matrix: Array, size: int, work: Array) -> int:
    """Compute the symmetric ``matrix^(-1/2)`` of a finite matrix with no eigenvalue below 1.

    ``work`` is (ROOT_MATRICES, size, size). Returns the index of the one of its matrices that holds the result.

    The method is the coupled Newton-Schulz iteration (Higham, *Functions of Matrices*, chapter 6). It is made of matrix
    products alone, which is far faster at these sizes than an eigendecomposition. With a step length a, it repeats

        step = (3 a I - a³ inverse root) / 2        inverse ← step inverse        root ← root step

    until ``inverse root = I`` but for rounding error. Each step is as long as the bounds on the eigenvalues allow.
    """
    # A product cannot overwrite one of its factors. So it goes to a spare matrix, and the two then swap their indices.
    root_index = 0
    inverse_index = 1
    spare_index = 2
    step = work[ROOT_MATRICES - 1]

    # No eigenvalue is larger than 1 + |matrix - I|, in the Frobenius norm.
    squared_norm = 0.0
    for i in range(size):
        sums = splat(0.0)
        for j in range(0, size, LANES):
            sums = fma(load(matrix, i, j), load(matrix, i, j), sums)
        squared_norm += total(sums) - 2.0 * matrix[i, i] + 1.0
    largest = 1.001 + math.sqrt(abs(squared_norm))

    # The iteration starts from root = scale * matrix and inverse = scale * I. The square roots of the eigenvalues of
    # inverse @ root then lie in [low, 1], and each step drives low toward 1.
    scale = 1.0 / math.sqrt(largest)
    low = scale
    is_first_step = True
    needs_more = True
    while needs_more:
        floor = max(low, 0.1)  # Longer steps would lose digits.
        length = math.sqrt(3.0 / (1.0 + floor + floor * floor))
        cubic = -0.5 * length * length * length
        low *= 1.5 * length + cubic * low * low
        needs_more = 0.0 < low < 1.0 - 1e-14
        if is_first_step:  # While inverse is a multiple of I, it takes no product to multiply by it.
            combine(step, cubic / largest, matrix, 0.0, matrix, size, size)
            add_to_diagonal(step, 1.5 * length, size)
            combine(work[root_index], scale, matrix, 0.0, matrix, size, size)
            combine(work[inverse_index], scale, step, 0.0, step, size, size)
        else:
            _inlined_multiply(step, work[inverse_index], work[root_index], size, size, size, cubic)
            add_to_diagonal(step, 1.5 * length, size)
            _inlined_multiply(work[spare_index], step, work[inverse_index], size, size, size, 1.0)
            inverse_index, spare_index = spare_index, inverse_index
        if needs_more:
            _inlined_multiply(work[spare_index], work[root_index], step, size, size, size, 1.0)
            root_index, spare_index = spare_index, root_index
        is_first_step = False
    return inverse_index
