import errno
import os
import stat

import pytest

from torchtt_ssm import RunError
from torchtt_ssm.runs import storage


@pytest.mark.parametrize("number", [errno.EINVAL, errno.EIO])
def test_a_disk_that_cannot_sync_a_folder_is_written_all_the_same(tmp_path, monkeypatch, number):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)
    storage.write(tmp_path / "file", "new")
    assert (tmp_path / "file").read_text() == "new"


def test_a_file_that_is_open_elsewhere_is_tried_again_and_then_named(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "file", os.replace, [None] * 2

    def reluctant(source, target):
        if refusals:
            refusals.pop()
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(storage, "PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", reluctant)
    storage.write(path, "first")
    refusals += [None] * 3
    with pytest.raises(RunError, match="open in another program"):
        storage.write(path, "second")
    assert [(entry.name, entry.read_text()) for entry in tmp_path.iterdir()] == [("file", "first")]
