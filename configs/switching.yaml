# An autoregression whose mean and variance follow a Markov chain of regimes.
#   torchtt-ssm fit --config configs/switching.yaml --data FILE --out DIR
version: 1
model: switching
model_args:
  regimes: 2
  # The order of the autoregression.
  order: 0
  # mean, variance or both.
  switch: both
  # The rough centre of the data, and their rough distance from it. Smaller data are served too.
  location: 0.0
  scale: 1.0
