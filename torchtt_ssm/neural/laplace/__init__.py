"""The posterior with a model's trained weights integrated out, by a Laplace approximation. See `integrating.py`."""
