"""The inner and outer filters: arrays in, arrays out."""
