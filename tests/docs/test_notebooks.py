"""Each notebook is stored with its results, still runs, and shows what its text says."""

import re

import pytest

from tests.support import ROOT

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LARGEST_BYTES = 100_000
# GitHub shows these kinds of output, and runs no JavaScript.
STATIC = {"text/plain", "text/html", "image/png", "image/svg+xml"}
NOT_STORED = re.compile(r"<script|Warning|(?<![\w<])/(home|Users|tmp|var|work)/|[A-Z]:\\|step_p99|real.time")
# Forget the last notebook's names. To save time, garbage is not collected, and figures are not rendered.
START = """
import gc
gc.disable()
gc.freeze()
%reset -f
import matplotlib
matplotlib.use("agg")
"""
REFRESH = "run `python -m notebooks.refresh`"
# What each notebook's text claims, checked in its kernel once it has run. The margins allow for another
# processor, on which a rounding difference can change a switching decision.
CLAIMS = {
    "first-closed-loop": """
assert abs(shares.iloc[0] - 0.55) < 0.02
assert np.allclose(estimates["estimated_r0_ohm"], estimates["r0_ohm"], rtol=0.05)
assert (compared[["voltage_rms_error_v", "current_rms_error_a"]].idxmin() == "mpc").all()
""",
    "cycler-to-site": """
assert np.allclose([cell.capacity_ah, pulse_ohm], [10, 0.0041], rtol=0.05)
assert result.summary["end_reason"] == "load finished" and not result.summary["limit_violations"]
""",
    "why-it-switched": """
assert (np.array(unchanged.configs) == config).all() and not supervisor.faults()
assert by_weight["switches"].is_monotonic_decreasing and by_weight["switches"].iloc[-1] == 0
assert plans.loc["G", "change"] < 0 < plans.loc["switching", "change"]
""",
    "tuning": """
assert (table["error"] == "").all() and not table["limit_violations"].any() and len(tuning.trials) == 7
lowest, highest = table.loc[0.1], table.loc[100]
assert lowest["switches_per_module_s"] > 8 * highest["switches_per_module_s"]
assert highest["voltage_rms_error_v"] > 1.5 * lowest["voltage_rms_error_v"]
assert highest["current_rms_error_a"] > 2 * lowest["current_rms_error_a"]
""",
    "second-life": """
assert 45 < needed_ah["mpc"] < 0.9 * needed_ah["fixed"] < 0.9 * 70
""",
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all of the notebooks, since starting it takes longer than most of them do."""
    from jupyter_client import KernelManager

    manager = KernelManager(ip="127.0.0.1")
    manager.start_kernel(cwd=tmp_path_factory.mktemp("notebooks"))
    yield manager
    manager.shutdown_kernel(now=True)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def exports_check(notebook):
    """Code that checks the notebook's imports. It runs in the kernel, which has already made them."""
    code = "\n".join(cell.source for cell in code_cells(notebook))
    assert not re.search(r"\._[a-z]", code)
    return "\n".join(
        f"assert {set(names.split(', '))} <= set(sys.modules[{package!r}].__all__)"
        for package, names in re.findall(r"from (multipack\S*) import (.*)", code)
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_and_with_its_results(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < LARGEST_BYTES
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), REFRESH
    assert not any("execution" in cell.metadata for cell in cells), REFRESH  # those are timestamps
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    shown = [pair for out in outputs for pair in out.get("data", {"text/plain": out.get("text")}).items()]
    assert {"image/png"} <= {kind for kind, _ in shown} <= STATIC
    assert not [text for kind, text in shown if kind != "image/png" and NOT_STORED.search(text)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_on_public_names_and_bears_out_its_text(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    checks = f"import sys\nimport numpy as np\n{exports_check(notebook)}\n{CLAIMS[path.stem]}"
    before, after = (nbformat.v4.new_code_cell(code) for code in (START, checks))
    notebook.cells = [before, *notebook.cells, after]
    client = nbclient.NotebookClient(notebook, km=kernel, timeout=None)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()


def test_the_manual_lists_every_notebook():
    listed = re.findall(
        r"\(\.\./\.\./notebooks/(.+?)\.ipynb\)", (ROOT / "docs/how-to/compare-and-tune.md").read_text()
    )
    assert sorted(set(listed)) == sorted(CLAIMS) == [path.stem for path in NOTEBOOKS]
