"""Fits and transforms of Dask arrays. Nothing imports this before it meets one."""
