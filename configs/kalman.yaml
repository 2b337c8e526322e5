# x_t = sqrt(1 - a^2) x_{t-1} + a e_t and y_t = matrix x_t + d e'_t, from a standard normal x_0.
#   torchtt-ssm fit --config configs/kalman.yaml --data FILE --out DIR
version: 1
model: kalman
model_args:
  # The observation matrix, (n, m).
  matrix:
    - [0.8147, 0.9134, 0.2785]
    - [0.9058, 0.6324, 0.5469]
    - [0.127, 0.0975, 0.9575]
  # The lower end of the uniform priors on a and d.
  low: 0.4
  # Their upper end, at most 1.
  high: 1.0
