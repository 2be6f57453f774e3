"""Forecast models: arrays in, arrays out."""
