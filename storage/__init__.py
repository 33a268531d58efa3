"""Granule readers, Zarr stores and object storage."""
