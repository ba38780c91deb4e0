"""Compiling, vectors, products, the FFT, threads and chunks.

Nothing outside this folder imports Numba or llvmlite.
"""
