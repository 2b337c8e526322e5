"""State filters: p(x_t | theta, y_1..y_t) and the likelihood increment, for a batch of rows."""
