"""The run folder, its checkpoint and its TensorBoard events."""
