"""Squared-train densities, their Knothe-Rosenblatt maps, and preconditioners."""

from .distribution import TransportDistribution, fit_transport

__all__ = ["TransportDistribution", "fit_transport"]
