"""The tutorials that need no second terminal, followed in full from an empty folder."""

import json
import shlex
from pathlib import Path

import pytest

from tests.support.tutorial import VIRTUAL_ENVIRONMENT, assert_shown, blocks_of


@pytest.fixture
def follow(multipack, tmp_path, monkeypatch, capsys):
    """Saves each file, runs each command and each piece of Python, and checks each output that is shown."""
    monkeypatch.syspath_prepend(tmp_path)

    def follow(name):
        session, printed = {}, []
        for file, language, text in blocks_of(name):
            if file:
                Path(file).write_text(text, "utf-8")
            elif language == "python":
                exec(text, session)
                printed.append(capsys.readouterr().out)
            elif language == "text":
                assert_shown(text, printed[-1])
            elif text != f"{VIRTUAL_ENVIRONMENT}pip install .\n":
                program, *words = shlex.split(text)
                status, out, error = multipack(*words)
                assert (language, program, status or 0) == ("sh", "multipack", 0), error
                printed.append(out)

    return follow


def test_from_a_load_file_to_an_answer(follow):
    follow("load-file.md")
    assert Path("results/home/report.html").is_file()
    mpc, fixed = (
        json.loads(Path(f"results/equal/{name}/summary.json").read_text()) for name in ("mpc", "fixed")
    )
    assert fixed["peak_shaving"]["grid_peak_w"] == pytest.approx(mpc["peak_shaving"]["grid_peak_w"], rel=0.02)


def test_testing_a_controller_of_your_own(follow):
    follow("research.md")
    assert "Nothing needs attention" in Path("results/mpc/report.html").read_text("utf-8")


@pytest.mark.parametrize("shown", ["Energy 5.2 kWh", "Energy 5.0 Wh", "Losses 5.0 kWh"])
def test_an_outdated_output_is_noticed(shown):
    assert_shown("Energy   5.01 kWh", "first\n Energy 5.00 kWh \n")
    with pytest.raises(AssertionError):
        assert_shown(shown, "first\n Energy 5.00 kWh \n")
