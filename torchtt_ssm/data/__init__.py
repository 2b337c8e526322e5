"""Series and panels, from memory and from files."""
