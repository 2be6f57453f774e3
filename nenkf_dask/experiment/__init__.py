"""The experiment: schema, paths, grid, nature run and observations."""
