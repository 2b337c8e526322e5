"""The filter for a scalar state. Arrays are (points, rows) in float64, so that kernels run along the rows."""
