"""The container: exact, atomic, and plain about what is wrong with a file."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest

import zijax as zj
from zijax.frames import limits
from zijax.saving.archive import FORMAT, read_archive, reading, write_archive

RECORD = {"a": np.arange(6.0).reshape(2, 3), "b": [1, "two", None]}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "fit", RECORD)
    return tmp_path / "fit"


def rewrite(path, changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | changes
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)


def test_a_record_comes_back_exactly(path):
    arrays = [np.eye(3)[:2].T, np.array(True), np.empty((0, 2), "i1"), np.broadcast_to(2.5, (4, 1))]
    plain = {"$array": "x", "$$": [np.nan, -np.inf, -0.0, 0.1, 10**30, "é\ud800"], "$float": {}}
    write_archive(str(path), {"arrays": arrays, "again": arrays[0], "plain": plain})
    record = read_archive(path)
    assert repr(record["plain"]) == repr(plain) and record["again"] is record["arrays"][0]
    for found, array in zip(record["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(found, array, strict=True)
        assert found.flags.writeable
    with zipfile.ZipFile(path) as archive, np.load(path) as independent:
        document = json.loads(archive.read("zijax.json"), parse_constant=pytest.fail)
        np.testing.assert_array_equal(independent["arrays/0"], arrays[0])
    assert (document["format_version"], document["zijax_version"]) == (FORMAT, zj.__version__)


def test_a_failure_leaves_the_old_file_and_no_litter(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(TypeError):
        write_archive(path, {"a": np.array([None])})

    def full(_):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_archive(path, {"a": np.ones(3)})
    assert path.read_bytes() == before and os.listdir(path.parent) == ["fit"]


def test_permissions_and_links_are_kept(path):
    (ordinary := path.with_name("ordinary")).touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    write_archive(link, {"new": 1})
    assert link.is_symlink() and read_archive(path) == {"new": 1}
    assert path.stat().st_mode & 0o777 == 0o640


def test_bad_paths(tmp_path):
    for bad, problem in (tmp_path, "names a folder"), (tmp_path / "a/b", "no folder"), (3, "int"):
        with pytest.raises(zj.InputError, match=problem):
            write_archive(bad, {})
    with pytest.raises(FileNotFoundError):
        read_archive(tmp_path / "absent")


def test_other_files_are_named(path):
    whole, other = path.read_bytes(), io.BytesIO()
    np.savez(other, a=np.ones(2))
    for content, problem in [
        (pickle.dumps(RECORD), "pickle"),
        (b"", "empty"),
        (b"y,x\n1,2", "not a result saved by zijax"),
        (other.getvalue(), "no zijax.json"),
        (whole[:-30], "cut short"),
    ]:
        path.write_bytes(content)
        with pytest.raises(zj.InputError, match=problem):
            read_archive(path)


def test_no_flipped_bit_changes_the_record(path):
    whole, refused = path.read_bytes(), 0
    for bit in range(0, 8 * len(whole), 3):
        changed = bytearray(whole)
        changed[bit // 8] ^= 1 << bit % 8
        path.write_bytes(changed)
        try:
            assert repr(read_archive(path)) == repr(RECORD)
        except zj.InputError:
            refused += 1
    assert refused > len(whole)


def header(descr, shape):
    stream, fields = io.BytesIO(), {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue() + bytes(8)


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"arrays/0.npy": None}, "arrays/0.npy is missing"),
        ({"arrays/0.npy": header("<f8", (10**12,))}, "claims the shape"),
        ({"arrays/0.npy": header("|O", (1,))}, "not numbers"),
        ({"arrays/0.npy": bytes(10**6)}, "too large"),
        ({"zijax.json": "[" * 10**4}, "damaged"),
        (
            {"zijax.json": json.dumps({"format": "zijax", "format_version": FORMAT + 1})},
            f"newer format {FORMAT + 1}.*Upgrade",
        ),
    ],
)
def test_damage_is_named(path, changes, problem, monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: 10**6)
    rewrite(path, changes)
    with pytest.raises(zj.InputError, match=problem):
        read_archive(path)


def test_reading_blames_the_file_but_keeps_input_errors():
    with pytest.raises(zj.InputError, match=r"'fit' is damaged .KeyError"), reading("fit"):
        RECORD["absent"]
    with pytest.raises(zj.InputError, match=r"^Mine$"), reading("fit"):
        raise zj.InputError("Mine")
