# Stochastic volatility of standardised returns, with gamma, sigma and beta unknown.
#   torchtt-ssm fit --config configs/sv_returns.yaml --data FILE --out DIR
version: 1
model: sv_returns
model_args:
  # (gamma + 1) / 2 has a Beta prior with these two concentrations.
  persistence: [20.0, 1.5]
  # sigma^2 has an inverse gamma prior with this shape and scale.
  variance: [1.0, 0.005]
  # log beta has a normal prior with mean 0 and variance sigma^2 / precision.
  precision: 0.8
