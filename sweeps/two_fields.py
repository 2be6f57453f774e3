"""Anomalies of temperature and salinity, which fade and are driven by the noise."""


def step(x, forcing, t, dt, damping):
    """x is (rows, 2 * cells): each member's temperatures, and then its salinities."""
    return x + dt * (forcing - damping * x)
