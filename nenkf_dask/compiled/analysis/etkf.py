"""The kernel of ``nenkf_dask.filters.etkf``: the ETKF with the symmetric square root (Hunt, Kostelich, Szunyogh 2007).

Here the N members are columns. With the anomalies X of the state and Y of the predicted observations, and with the
innovation y - ȳ, let

    S = R^(-1/2) Y / sqrt(N - 1)        d = R^(-1/2) (y - ȳ)

The members become ``mean + X (w 1ᵀ + T)``, with ``T = (I + SᵀS)^(-1/2)`` and ``w = T² Sᵀ d / sqrt(N - 1)``.

The work is done in the smaller of two spaces. With at least as many observations as members, it is that of the members,
and ``A = I + SᵀS``. With fewer, it is that of the observations, where ``A = I + S Sᵀ`` and, with no approximation,

    T = I - Sᵀ (A + A^(1/2))⁻¹ S        w = Sᵀ A⁻¹ d / sqrt(N - 1)

There ``S T = A^(-1/2) S`` holds too. So if every variable is observed, the update needs only ``A^(-1/2)``.

In the code, ``scaled`` is S, ``innovation`` has d in its first column, and ``count`` is the number of observations.
Rows are padded to whole vectors, as ``compiled/layout.py`` says, and ``width`` is the padded number of members.
"""

import math
from typing import NamedTuple

from nenkf_dask.arrays import Array
from nenkf_dask.compiled.jit import helper
from nenkf_dask.compiled.lanes import load, store
from nenkf_dask.compiled.layout import LANES, aligned_zeros, padded
from nenkf_dask.compiled.linalg import (
    ROOT_MATRICES,
    add_to_diagonal,
    combine,
    factorize,
    inverse_root,
    invert,
    multiply,
    solve,
    transpose,
)


class Workspace(NamedTuple):
    """Memory for one analysis. ``n`` is the smaller of the numbers of members and observations."""

    members: int
    matrix: Array  # (n, n): A
    factor: Array  # (n, n): the factors of A, and later those of A + A^(1/2)
    root_memory: Array  # (ROOT_MATRICES, n, n): where A^(-1/2) is computed
    transposed: Array  # (members, n): Sᵀ
    solution: Array  # (n, LANES): A⁻¹ d or A⁻¹ Sᵀ d, in the first column
    projected: Array  # (rows, n): X Sᵀ
    gain: Array  # (rows, n): X Sᵀ (A + A^(1/2))⁻¹
    shift: Array  # (rows, LANES): X w, in the first column

    @classmethod
    def allocate(cls, members: int, observations: int, rows: int) -> "Workspace":
        """Make room to update up to ``rows`` variables at once."""
        n = min(members, observations)
        return cls(
            members=members,
            matrix=aligned_zeros(n, padded(n)),
            factor=aligned_zeros(n, padded(n)),
            root_memory=aligned_zeros(ROOT_MATRICES, n, padded(n)),
            transposed=aligned_zeros(members, padded(n)),
            solution=aligned_zeros(n, LANES),
            projected=aligned_zeros(rows, padded(n)),
            gain=aligned_zeros(rows, padded(n)),
            shift=aligned_zeros(rows, LANES),
        )


@helper
def weigh_innovation(scaled: Array, innovation: Array, count: int, work: Workspace) -> float:
    """Fill ``work.matrix`` and ``work.solution``, from the first ``count`` rows of S and d.

    Returns ``log det(I + S Sᵀ) + dᵀ (I + S Sᵀ)⁻¹ d``, which is not finite if the ensemble has blown up.
    """
    members = work.members
    matrix = work.matrix
    solution = work.solution
    n = min(count, members)
    in_observation_space = count < members

    # Build A, and put the right-hand side where the solution will be.
    if in_observation_space:
        transpose(work.transposed, scaled, count, members)
        multiply(matrix, scaled, work.transposed, n, members, n, 1.0)  # S Sᵀ
        combine(solution, 1.0, innovation, 0.0, innovation, n, innovation.shape[1])  # d
    else:
        multiply(matrix, scaled.T, scaled, n, count, n, 1.0)  # SᵀS
        multiply(solution, scaled.T, innovation, n, count, innovation.shape[1], 1.0)  # Sᵀ d
    add_to_diagonal(matrix, 1.0, n)

    log_determinant = factorize(work.factor, matrix, n)
    right_side = work.root_memory[0, 0]  # That memory is free until the root is taken.
    for i in range(n):
        right_side[i] = solution[i, 0]
    solve(work.factor, solution, n, solution.shape[1])

    quadratic_form = 0.0
    for i in range(n):
        quadratic_form += right_side[i] * solution[i, 0]
    if in_observation_space:
        return log_determinant + quadratic_form
    # By the Woodbury identity, dᵀ (I + S Sᵀ)⁻¹ d = dᵀ d - (Sᵀ d)ᵀ A⁻¹ (Sᵀ d).
    squares = 0.0
    for i in range(count):
        squares += innovation[i, 0] * innovation[i, 0]
    return log_determinant + squares - quadratic_form


@helper
def transform(out: Array, mean: Array, anomalies: Array, scaled: Array, count: int, work: Workspace) -> bool:
    """Set ``out = X T`` and ``mean += X w``, after :func:`weigh_innovation`. Return whether it worked.

    ``mean`` is (rows,). X is the leading rows of ``anomalies``, and it and ``out`` are (rows, width).
    """
    members = work.members
    rows = len(mean)
    width = anomalies.shape[1]
    n = min(count, members)
    root = work.root_memory[inverse_root(work.matrix, n, work.root_memory)]  # A^(-1/2)
    scale = 1.0 / math.sqrt(members - 1.0)
    if count >= members:  # In the space of the members, that root is T.
        multiply(out, anomalies, root, rows, members, width, 1.0)
        multiply(work.shift, anomalies, work.solution, rows, n, 1, scale)
    else:
        add_to_diagonal(root, 1.0, n)
        multiply(work.factor, work.matrix, root, n, n, n, 1.0)  # A (I + A^(-1/2)) = A + A^(1/2)
        inverse = root  # The root is no longer needed, so (A + A^(1/2))⁻¹ takes its memory.
        if not invert(inverse, work.factor, n):
            return False
        multiply(work.projected, anomalies, work.transposed, rows, members, n, 1.0)
        multiply(work.gain, work.projected, inverse, rows, n, n, 1.0)
        multiply(out, work.gain, scaled, rows, n, width, 1.0)
        combine(out, 1.0, anomalies, -1.0, out, rows, width)  # X T = X - gain S
        multiply(work.shift, work.projected, work.solution, rows, n, 1, scale)
    for row in range(rows):
        mean[row] += work.shift[row, 0]
    return True


@helper
def transform_observed(
    out: Array, mean: Array, errors: Array, scaled: Array, innovation: Array, work: Workspace
) -> None:
    """Do what :func:`transform` does, a third cheaper, for fewer variables than members that are all observed.

    Observation n has to be of variable n, with an independent error whose standard deviation is ``errors[n]``. Then
    ``X = sqrt(N - 1) R^(1/2) S``, from which

        X w = R^(1/2) (d - A⁻¹ d)        X T = sqrt(N - 1) R^(1/2) A^(-1/2) S
    """
    count = len(mean)
    root = work.root_memory[inverse_root(work.matrix, count, work.root_memory)]  # A^(-1/2)
    for n in range(count):
        mean[n] += errors[n] * (innovation[n, 0] - work.solution[n, 0])
        for j in range(0, count, LANES):
            store(root, n, j, errors[n] * load(root, n, j))
    multiply(out, root, scaled, count, count, scaled.shape[1], math.sqrt(work.members - 1.0))
