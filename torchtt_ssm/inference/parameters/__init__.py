"""The posterior of the parameters: nodes, their weights, replay, and the squared train over them."""
