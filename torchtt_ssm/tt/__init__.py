"""Functional tensor trains: bases, contraction kernels, rounding and cross approximation."""
