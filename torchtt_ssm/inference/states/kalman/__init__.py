"""Gaussian state filters, and the algebra that they share."""
