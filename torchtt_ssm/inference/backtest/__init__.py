"""Forecasts from an earlier step of the data, the origin, and their scores against the steps that followed."""
