"""The slow variables of the two-scale Lorenz-96 model, with a stochastic parameterization of the fast ones."""

import numpy as np

FORCING = 20.0


def parameterization(x, noise, b0, b1, b2, b3, multiplicative):
    """Return what the fast variables take from the slow ones: a cubic in x, which the noise perturbs.

    With ``multiplicative`` = 0 the noise is added. With 1 it scales the cubic, as perturbed tendencies (SPPT) do.
    """
    cubic = b0 + b1 * x + b2 * x * x + b3 * x * x * x
    amplitude = multiplicative * cubic + (1 - multiplicative)
    return cubic - amplitude * noise


def step(x, forcing, t, dt, b0, b1, b2, b3, multiplicative):
    """Take one Runge-Kutta step of the states x (members, 8). The noise arrives as ``forcing``."""

    def slope(state):
        left = np.roll(state, 1, axis=1)
        advection = left * (np.roll(state, -1, axis=1) - np.roll(state, 2, axis=1))
        return advection - state + FORCING - parameterization(state, forcing, b0, b1, b2, b3, multiplicative)

    first = slope(x)
    second = slope(x + 0.5 * dt * first)
    third = slope(x + 0.5 * dt * second)
    fourth = slope(x + dt * third)
    return x + dt * (first + 2 * (second + third) + fourth) / 6
