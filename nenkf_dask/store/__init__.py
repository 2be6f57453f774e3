"""The Zarr layout."""
