"""One update from a state and an observation, and what can be asked of a state. Knows nothing of files."""
