"""The sequential learner, its callbacks, and the training of networks."""
