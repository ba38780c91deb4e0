"""Spectra, star fields and microscope stacks: any number of axes, and photon noise."""
