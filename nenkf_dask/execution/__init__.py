"""Clusters, tasks, the barrier and resume."""
