# Prey P and predators Q, both observed: P' = r P (1 - P / K) - s E and Q' = u (E - v Q), with E = P Q / (a + P).
#   torchtt-ssm fit --config configs/predator_prey.yaml --data FILE --out DIR
version: 1
model: predator_prey
model_args:
  # The mean of (P, Q) at time 0.
  start: [50.0, 5.0]
  # The lower ends of the uniform priors on r, K, a, s, u and v.
  low: [0.1, 110.0, 20.0, 0.1, 0.0, 0.0]
  # Their upper ends.
  high: [1.1, 130.0, 30.0, 1.1, 1.0, 1.0]
  # The time between observations.
  interval: 2.0
  # Runge-Kutta steps in one interval.
  substeps: 20
  # The standard deviation of x_0.
  start_noise: 1.0
  # The standard deviation of the noise added after each interval.
  state_noise: 2.0
  # The standard deviation of an observation.
  observation_noise: 2.0
