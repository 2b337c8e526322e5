"""The grid filter, for a scalar state that trains cannot hold. `filter.py` describes the method."""
