"""Squared tensor trains for the states, behind a Gaussian approximation."""
