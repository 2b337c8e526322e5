"""Training networks by the gradient of the log evidence. The public names are in `torchtt_ssm.neural`."""
