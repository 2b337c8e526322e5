"""The run folder on the disk.

`folder` names its entries and locks it. It holds a `checkpoint`, a `config`, TensorBoard's `events` and the `outputs`
that people read. The `recorder` keeps all of these up to date while a learner works. `storage` writes any one file.
"""
