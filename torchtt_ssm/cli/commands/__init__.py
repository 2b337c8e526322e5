"""One module for each command, with a function of the same name that takes its options and may return a status."""
