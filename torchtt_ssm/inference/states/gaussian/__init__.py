"""The Gaussian approximation of the states, which the trains correct."""
