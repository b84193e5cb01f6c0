"""The repository keeps its own rules: imports, packaging, docs, and a working install."""

import ast
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name

import pytest

from multipack.models.site import site
from multipack.scenarios.definition import scenario, schedule
from multipack.scenarios.plant import truth
from tests.project.test_promises import PUBLIC
from tests.support import ROOT

LAYERS = ("models", "estimators", "supervisor", "scenarios")
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_each_folder_imports_only_from_those_before_it():
    for path in SOURCES:
        parts = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                assert node.module.split(".")[0] not in (*LAYERS, "multipack"), path


def test_no_modules_and_no_folders_of_the_simulator_import_each_other_in_a_circle():
    paths = {".".join(("multipack", *path.relative_to(ROOT).with_suffix("").parts)): path for path in SOURCES}
    modules, folders = TopologicalSorter(), TopologicalSorter()
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                origin = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for each in node.names:
                    used = next(filter(paths.get, (f"{origin}.{each.name}", origin, f"{origin}.__init__")))
                    modules.add(name, used)
                    own, other = (tuple(module.split(".")[1:3]) for module in (name, used))
                    if own[0] == "scenarios" and own != other:
                        folders.add(own, other)
    modules.prepare()  # this raises an error that lists the circle
    folders.prepare()


def test_every_subpackage_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(("multipack", *path.relative_to(ROOT).parent.parts)) for path in SOURCES}


@pytest.mark.parametrize(
    "section",
    [
        site.Pack,
        site.Link,
        site.Control,
        schedule.SetpointEvent,
        scenario.Output,
        scenario.ScenarioTruth,
        truth.Sensors,
    ],
)
def test_the_file_reference_names_every_key(section):
    text = (ROOT / "docs/reference/files.md").read_text(encoding="utf-8")
    assert [key for key in section.model_fields if not re.search(rf"[`.]{key}[`\]]", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def public_members(thing):
    """The arguments of a function, or the fields, methods and properties that multipack gives a class."""
    if inspect.isfunction(thing):
        return list(inspect.signature(thing).parameters)
    own = [each for each in thing.__mro__ if each.__module__.startswith("multipack")]
    names = {name for each in own for name in (*vars(each), *inspect.get_annotations(each))}
    return [name for name in names if not name.startswith(("_", "model_"))]


@pytest.mark.parametrize("package", PUBLIC)
def test_the_api_page_names_every_public_class_and_field(package):
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    module = import_module(f"multipack.{package}")
    for name in module.__all__:
        assert name in named
        if name not in (
            "Cell",
            "TableOptions",
        ):  # their fields are keys of files, listed on other pages
            assert set(public_members(getattr(module, name))) - named == set(), name


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text("utf-8")
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]} - {"README.md"}
    assert pages - set(re.findall(r"\]\((.+?)\)", index)) == set()


def test_a_wheel_from_a_git_url_runs_beside_other_packages_of_our_folders_names(tmp_path):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git, and a clone")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    build = ["wheel", "--no-deps", "--no-build-isolation", f"git+{ROOT.as_uri()}"]
    subprocess.run([*pip, *build], cwd=tmp_path, check=True)
    target = tmp_path / "installed"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(target)
    assert [path.name for path in target.iterdir() if "dist-info" not in path.name] == ["multipack"]

    (target / "supervisor").mkdir()
    for foreign in (target / "supervisor" / "__init__.py", tmp_path / "models.py"):
        foreign.write_text("raise ImportError('not ours')")
    for layer in LAYERS:  # the compiled kernels, which are stamped by content, to save a minute
        for cache in (ROOT / layer).rglob("*.nb?"):
            copy = target / "multipack" / cache.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(cache, copy)
    # Without `site`, the editable install is not found.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    command = [sys.executable, "-S", "-m", "multipack.scenarios.cli", "run", "two-packs", "--json"]
    done = subprocess.run(
        [*command, "--set", "load.duration_s=5"],
        cwd=tmp_path,
        env=environment,
        check=True,
        capture_output=True,
    )
    assert json.loads(done.stdout)["end_reason"] == "load finished"
    assert (tmp_path / "results" / "two-packs" / "report.html").stat().st_size > 1e6
