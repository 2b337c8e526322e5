"""One continuous coordinate beside discrete ones: a sum over regimes, each with a scalar filter."""
