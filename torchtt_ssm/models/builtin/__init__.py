"""The built-in models, which use the public interface alone."""
