# Stochastic volatility with a known sigma.
#   torchtt-ssm fit --config configs/sv.yaml --data FILE --out DIR
version: 1
model: sv
model_args:
  # The standard deviation of the log-variance's shocks.
  sigma: 1.0
  # The lower end of the uniform priors on gamma and beta.
  low: 0.1
  # Their upper end.
  high: 0.9
