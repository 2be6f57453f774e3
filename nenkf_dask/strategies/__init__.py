"""Strategies, which estimate θ by proposing whole filter runs, one generation after another."""
