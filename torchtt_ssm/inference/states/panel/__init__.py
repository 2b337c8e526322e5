"""The filter of many series that share their parameters."""
