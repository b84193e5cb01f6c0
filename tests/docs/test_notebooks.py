import re
from importlib import import_module

import pytest

from tests.support import ROOT

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# What each notebook's text claims, checked in its kernel once it has run.
CLAIMS = {
    "first-closed-loop": "assert abs(shares.iloc[0] - 0.55) < 0.02",
    "cycler-to-site": """
assert np.allclose([cell.capacity_ah, pulse_ohm], [10, 0.0041], rtol=0.05)
assert result.summary["end_reason"] == "load finished"
""",
    "why-it-switched": """
assert (np.array(held.configs) == config).all() and not supervisor.faults()
assert by_weight["switches"].is_monotonic_decreasing and by_weight["switches"].iloc[-1] == 0
assert plans.loc["G", "change"] < 0 < plans.loc["switching", "change"]
""",
    "tuning": "assert (table['error'] == '').all() and len(tuning.trials) == 9",
    "second-life": """
minutes = table.groupby("controller")["minutes"]
assert (minutes.min() < 40).all() and (minutes.max() > 40).all()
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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_runs(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    forget, claims = (nbformat.v4.new_code_cell(code) for code in ("%reset -f", CLAIMS[path.stem]))
    notebook.cells = [forget, *notebook.cells, claims]
    client = nbclient.NotebookClient(notebook, km=kernel, timeout=None)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    shown = {
        kind for cell in notebook.cells for out in cell.get("outputs", ()) for kind in out.get("data", ())
    }
    assert "application/vnd.plotly.v1+json" in shown


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_uses_only_what_is_exported(path):
    code = "\n".join(
        cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"
    )
    for package, names in re.findall(r"from (multipack\S*) import (.*)", code):
        assert set(names.split(", ")) <= set(import_module(package).__all__)
    assert not re.search(r"\._[a-z]", code)


def test_the_manual_lists_every_notebook():
    listed = re.findall(
        r"\(\.\./\.\./notebooks/(.+?)\.ipynb\)", (ROOT / "docs/how-to/compare-and-tune.md").read_text()
    )
    assert sorted(listed) == sorted(CLAIMS) == [path.stem for path in NOTEBOOKS]
