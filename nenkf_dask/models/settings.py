"""The layout of a settings vector: all the continuous settings of one filter, which can be swept or estimated.

Filters that differ only in this vector run side by side in one kernel call, and share their random draws.

    inflation, localization, phi, rho | noise amplitudes (size) | observation errors | the model's parameters
"""

INFLATION, LOCALIZATION, PHI, RHO, AMPLITUDE = range(5)

# How the kernels read the amplitudes: a sigma per variable; one for all, with RHO; covariances by distance.
NO_NOISE, DIAGONAL, EXPONENTIAL, HOMOGENEOUS = range(4)

# The status of a filter.
RUNNING, DIVERGED, FAILED = range(3)

# Its running sums over the scored cycles.
SUMS = 4
ERROR, SQUARED_ERROR, SPREAD, LOG_LIKELIHOOD = range(SUMS)
