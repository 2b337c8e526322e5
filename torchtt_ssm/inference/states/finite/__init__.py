"""Filters that sum over the values of discrete coordinates."""
