"""The default recursion, which keeps the posterior as p(theta | y) p(x_t, x_{t-1} | theta, y).

The second factor is a squared train whose first mode runs over a fixed set of parameter values, the nodes, and which
is normalised at each of them. Its relative accuracy is thus the same in the tails of theta as at the centre. The
normalisers add up to the log-likelihood at the nodes, from which the first factor is interpolated. When the posterior
leaves the nodes or outgrows their resolution, new ones are placed and the series is replayed.
"""
