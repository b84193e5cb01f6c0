import os

import pytest

from multipack.models import InputError
from multipack.scenarios.results.writing import replace_files


def test_no_file_is_replaced_unless_all_can_be(tmp_path):
    (tmp_path / "first").write_text("earlier")
    (tmp_path / "second").mkdir()
    with pytest.raises(InputError, match="second: cannot be written"):
        replace_files(tmp_path, {"first": "new", "second": "new"})
    assert (tmp_path / "first").read_text() == "earlier"
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]


def test_a_link_stays_a_link_and_a_pipe_a_pipe(tmp_path):
    (tmp_path / "link").symlink_to("target")
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        replace_files(tmp_path, {"link": "one", "pipe": lambda path: path.write_text("two")})
        assert ((tmp_path / "target").read_text(), pipe.read()) == ("one", "two")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "pipe").is_fifo()


def test_a_new_folder_is_made_and_a_name_in_no_encoding_does_no_harm(tmp_path):
    replace_files(tmp_path / "new", {"report.html": "Fit of caf\udce9.csv"})
    assert (tmp_path / "new" / "report.html").read_text() == "Fit of caf?.csv"
