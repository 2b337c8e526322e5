"""Filtering and smoothing many series at once, at parameters that are given."""
