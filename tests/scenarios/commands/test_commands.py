"""What holds for every command: a quick help, named extras, and users' text as it is."""

import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from multipack.models import InputError
from multipack.scenarios.cli import app
from tests.support.small_site import write_scenario

NAME = "<b>=1+1[red]:zap:"  # markup of HTML, a spreadsheet and the terminal


def test_no_commands_help_loads_a_heavy_library():
    code = """
import sys
from multipack.scenarios.cli import app
for words in [[], *([command.name] for command in app.registered_commands)]:
    assert app([*words, "--help"], standalone_mode=False) == 0
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    heavy = "numba pandas plotly cvxpy casadi scipy osqp can cantools pymodbus optuna distributed openpyxl"
    assert "--scheduler" in done.stdout
    assert not set(heavy.split()) & set(done.stderr.split())


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("dbc two-packs", "cantools", "hardware"),
        ("emulate two-packs --duration-s 0.1", "can", "hardware"),
        ("serve two-packs --can virtual:none", "can", "hardware"),
        ("serve two-packs --can virtual:none --sunspec 0", "pymodbus", "hardware"),
        ("tune two-packs", "optuna", "studies"),
    ],
)
def test_a_missing_extra_names_its_install_command(line, module, extra, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=re.escape(f"pip install 'multipack[{extra}]'")):
        CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_a_missing_exact_solver_names_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setattr("cvxpy.installed_solvers", lambda: ["OSQP"])
    line = ["run", "two-packs", "--set", "control.solver=scip", "--out", str(tmp_path)]
    with pytest.raises(InputError, match=re.escape("pip install 'multipack[exact]'")):
        CliRunner().invoke(app, line, catch_exceptions=False)


def test_a_name_stays_text_in_a_sweeps_lines_table_and_report(tmp_path):
    line = ["sweep", str(write_scenario(tmp_path)), "--set", f"packs.0.name={NAME}", "--workers", "1"]
    line += ["--vary", "packs.0.groups.0.modules=1,12", "--out", str(tmp_path)]
    assert f"pack '{NAME}' cannot reach" in CliRunner().invoke(app, line, catch_exceptions=False).stdout
    assert NAME in (tmp_path / "results.csv").read_text()
    report = (tmp_path / "report.html").read_text("utf-8")
    assert NAME not in report and NAME.replace("<b>", "&lt;b&gt;") in report


def test_a_name_stays_text_in_the_list_of_nodes(multipack):
    pytest.importorskip("cantools")
    assert f"node 0: pack {NAME}," in multipack("dbc", "two-packs", "--set", f"packs.0.name={NAME}")[2]
