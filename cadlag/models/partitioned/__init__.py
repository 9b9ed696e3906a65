"""Fits to data that stay in the partitions of a Dask frame."""
