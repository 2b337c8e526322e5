"""The filter that fits a Gaussian frame times a squared train at each step."""
