"""Filters for steps that are not linear Gaussian and that need no train: a Gaussian frame, and weighted points."""
