# ARMA(p, q), stationary and invertible, and observed exactly.
#   torchtt-ssm fit --config configs/arma.yaml --data FILE --out DIR
version: 1
model: arma
model_args:
  # The orders of the autoregression and of the moving average.
  p: 1
  q: 1
  # Whether the series has a mean.
  mean: true
  # The prior's median of sigma, and the sd of its logarithm.
  scale: 1.0
  doubt: 7.0
