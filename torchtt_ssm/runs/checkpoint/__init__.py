"""The folder `checkpoint/` of a run.

`contents` says what it holds: the `record`, which is the user's data and results as plain values, and the engine's
state. `segments` spreads these over files, and `migration` reads the first version of the format.
"""
