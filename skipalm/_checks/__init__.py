"""Checks of parameters, arrays, samples and memory, and the warnings that they give."""
