# Stochastic volatility in which a return is correlated with the next shock to its variance.
#   torchtt-ssm fit --config configs/sv_leverage.yaml --data FILE --out DIR
version: 1
model: sv_leverage
model_args:
  # The prior's median of a return's typical size, and the sd of its logarithm.
  scale: 1.0
  doubt: 5.0
  # (phi + 1) / 2 has a Beta prior with these two concentrations.
  persistence: [20.0, 1.5]
