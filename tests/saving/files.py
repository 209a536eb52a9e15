"""A record's journey through a real file."""

import tempfile
from pathlib import Path

from zijax.saving.archive import read_archive, write_archive


def through_file(record):
    with tempfile.TemporaryDirectory() as folder:
        write_archive(path := Path(folder) / "saved", {"record": record})
        return read_archive(path)["record"]
