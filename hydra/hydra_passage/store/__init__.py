"""Chains, checkpoints and their HDF5 files."""
