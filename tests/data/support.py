import tempfile
from pathlib import Path

from torchtt_ssm import DataOptions, read_series


def read(content, standardization=None, reader=read_series, **flags):
    """Read text or bytes as a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, DataOptions(**flags), standardization)
