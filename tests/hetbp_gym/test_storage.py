"""A write that fails names the user's file."""

import errno
from pathlib import Path

import pytest

import hetbp_gym as hb
from hetbp_gym.storage import naming_failures, replacing


def full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_names_the_file_and_leaves_it_whole(tmp_path, monkeypatch):
    path = tmp_path / "scenario.json"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_text", full_disk)
    with pytest.raises(OSError, match=r"No space left.*scenario\.json") as caught:
        hb.random_scenario(5).save(path)
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_file_is_named_in_place_of_its_draft(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, replacing(tmp_path / "out.csv"):
        pass  # no draft is written, so none can be renamed
    assert "out.csv" in str(caught.value) and "draft" not in str(caught.value)


def test_an_append_is_named_and_another_files_error_is_kept(tmp_path):
    with pytest.raises(OSError, match=r"log\.csv"), naming_failures(tmp_path / "log.csv"):
        full_disk()
    with pytest.raises(FileNotFoundError, match="input"), naming_failures(tmp_path / "log.csv"):
        (tmp_path / "input").read_text()
