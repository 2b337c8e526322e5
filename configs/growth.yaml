# x_t = x / 2 + gain x / (1 + x^2) + forcing cos(frequency t) + q e_t, and y_t = x_t^2 / divisor + r e'_t.
#   torchtt-ssm fit --config configs/growth.yaml --data FILE --out DIR
version: 1
model: growth
model_args:
  # The strength of the nonlinear term.
  gain: 25.0
  # The amplitude of the periodic term.
  forcing: 8.0
  # Its angular frequency, per step.
  frequency: 1.2
  # The scale of the observation.
  divisor: 20.0
  # The variance of x_0, whose mean is 0.
  start_variance: 5.0
  # The ends of the uniform prior on q.
  q: [1.0, 5.0]
  # The ends of the uniform prior on r.
  r: [0.5, 2.0]
