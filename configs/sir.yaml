# An epidemic in linked regions. The state is (S_1, I_1, S_2, I_2, ...), and the I_j are observed.
#   torchtt-ssm fit --config configs/sir.yaml --data FILE --out DIR
version: 1
model: sir
model_args:
  # The mean of (S_j, I_j) at time 0, for each region.
  start:
    - [486.0, 14.0]
    - [487.0, 13.0]
    - [488.0, 12.0]
    - [489.0, 11.0]
    - [490.0, 10.0]
    - [491.0, 9.0]
    - [492.0, 8.0]
    - [493.0, 7.0]
    - [494.0, 6.0]
  # Pairs of neighbouring regions, counted from 1.
  borders: [[1, 2], [2, 3], [2, 4], [3, 4], [3, 5], [3, 6], [4, 5], [5, 6], [5, 7], [5, 9], [6, 7], [7, 8], [7, 9]]
  # The infection rate.
  infection: 0.1
  # The recovery rate.
  recovery: 18.0
  # The rate of exchange across a border.
  travel: 0.5
  # The time between observations.
  interval: 0.02
  # Runge-Kutta steps in one interval.
  substeps: 4
  # The standard deviation of x_0.
  start_noise: 1.0
  # The standard deviation of the noise added after each interval.
  state_noise: 1.0
  # The standard deviation of an observation.
  observation_noise: 10.0
