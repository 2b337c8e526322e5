# A level, with an optional slope, seasons and covariates.
#   torchtt-ssm fit --config configs/structural.yaml --data FILE --out DIR
version: 1
model: structural
model_args:
  # Whether the level has a slope.
  slope: false
  # The steps in a season, or a list of them; 12 for monthly data, 0 for none. They need not be whole.
  period: 0
  # How many harmonics make up a season. 0 gives each step of a whole period up to 60 its own effect.
  harmonics: 0
  # How many covariates the data have.
  covariates: 0
  # The prior's sd of a covariate's coefficient. 0 is 300 times level_sd plus noise, or 1 for counts.
  effect_sd: 0.0
  # gaussian, student, poisson or negative_binomial.
  family: gaussian
  # The prior's median of level_sd, and the sd of its logarithm. Counts use neither.
  scale: 1.0
  doubt: 7.0
