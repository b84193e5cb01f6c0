"""Every block and command in the manual is run, cut short, among stand-ins for the user's files.

Installs, benchmarks and clusters are only parsed. A block of a kind that is not known here fails.
"""

import ast
import contextlib
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer.main

from multipack.scenarios import Scenario, cli, run
from multipack.scenarios.examples import example_files
from multipack.scenarios.simulation.parallel import ParallelSystem
from multipack.supervisor.hardware import Service
from tests.support import ROOT
from tests.support.bench_cell import cell_of, log_of, slow_test, steps_a
from tests.support.racks import scenario

PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
BLOCKS = [
    pytest.param(found[1], found[2], id=f"{name}:{text.count(chr(10), 0, found.start()) + 1}")
    for name, text in PAGES.items()
    for found in FENCE.finditer(text)
    if "tutorials/" not in name  # their blocks depend on each other, and their own tests run them in order
]
COMMANDS = typer.main.get_command(cli.app).commands
PERIODS = 20
REAL_TIME = ["--set", "control.period_s=0.1", "--no-keep-awake"]
# What is added to a command, to keep it short and on loopback. The last of a repeated option counts.
SHORTER = {
    "compare": ["--no-cycle"],
    "sweep": ["--workers", "1"],
    "tune": ["--workers", "1", "--trials", "2", "--seeds", "1"],
    "emulate": ["--port", "0", "--duration-s", "0.2", *REAL_TIME],
    "serve": ["--duration-s", "0.5", *REAL_TIME],
}


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    folder, cell = tmp_path_factory.mktemp("user"), cell_of()
    shutil.copy(example_files()["two-packs"], folder / "site.toml")
    shutil.copy(ROOT / "tests" / "samples" / "cell-format-1.toml", folder / "cell.toml")
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks", ignore=shutil.ignore_patterns("*.py*"))
    logs = {"slow": slow_test(cell)}
    for name, celsius in (("drive", 25.0), ("drive-25c", 25.0), ("drive-10c", 10.0)):
        logs[name] = log_of(cell, steps_a(200, 3, 10), 0.7, temperature_c=celsius)
    logs["log"] = logs["drive"].rename(columns={"current_a": "I batt"})
    for name, log in logs.items():
        log.filter(regex="^(?!true_)").to_csv(folder / f"{name}.csv", index=False)
    for name, text in {
        "meter": "Zeit;P_ges\n0;1,5\n60;2,5\n",
        "frequency": "time_s,frequency_hz\n0,49.95\n600,50.05\n",
        "house": "time_s,power_w\n0,500\n600,900\n",
        "pv": "time_s,power_w\n0,0\n600,700\n",
    }.items():
        (folder / f"{name}.csv").write_text(text)
    for page in (text for name, text in PAGES.items() if "tutorials/" not in name):
        for name, text in re.findall(r"Save this as `(.+?)`.*\n\n```(?:toml|python)\n([^`]*)", page):
            (folder / name).write_text(text)
    return folder


@pytest.fixture
def as_user(stand_ins, tmp_path, monkeypatch):
    """In a folder of the user's files, where every scenario ends after a few periods."""
    shutil.copytree(stand_ins, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    read = Scenario.from_dict.__func__

    def shortened(cls, data, **keys):
        whole = read(cls, data, **keys)
        changes = {"load": whole.load.model_copy(update={"duration_s": PERIODS * whole.control.period_s})}
        if whole.lifetime:
            changes = {"lifetime": whole.lifetime.model_copy(update={"years": 0.02})}
        return whole.model_copy(update=changes)

    monkeypatch.setattr(Scenario, "from_dict", classmethod(shortened))
    before = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, before)


@contextlib.contextmanager
def emulated(site):
    command = [sys.executable, "-m", "multipack.scenarios.cli", "emulate", site, "--port", "0", *REAL_TIME]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().removeprefix("can: ").strip()
        finally:
            process.kill()


def multipack(words):
    name, *arguments = words
    with COMMANDS[name].make_context(name, list(arguments)):
        if "--scheduler" in arguments:
            return
    with contextlib.ExitStack() as stack:
        if name == "serve":
            arguments += ["--can", stack.enter_context(emulated(arguments[0]))]
        status = cli.app([name, *arguments, *SHORTER.get(name, ())], standalone_mode=False)
    assert not status or (name, status) == ("serve", 1)  # on a busy machine, Disable may be acknowledged late


def pip(words):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert words[0] == "install"
    extras = re.fullmatch(rf"(?:\.|{project['name']})(?:\[(.+)\])?", words[-1])[1]
    assert not extras or set(extras.split(",")) <= set(project["optional-dependencies"])


def make(words):
    targets = {word for word in words if "=" not in word}
    assert targets <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))


def python(words):
    assert words[0] == "-m"
    ast.parse((ROOT / f"{words[1].replace('.', '/')}.py").read_text("utf-8"))


def dask(words):
    import_module(f"distributed.cli.dask_{words[0]}").main.make_context(words[0], words[1:]).close()


PROGRAMS = {program.__name__: program for program in (multipack, pip, make, python, dask)}


def run_shell(text, capsys):
    for line in filter(str.strip, text.replace("\\\n", " ").splitlines()):
        program, *words = shlex.split(line, comments=True)
        assert program in PROGRAMS, f"teach this test to check {program!r}"
        capsys.readouterr()
        PROGRAMS[program](words[:-2] if ">" in words else words)
        if ">" in words:
            Path(words[-1]).write_text(capsys.readouterr().out)


def run_toml(text):
    """A part of a scenario, in place of that part of the demo."""
    part, demo = tomllib.loads(text), tomllib.loads(Path("site.toml").read_text())
    rest = {key: demo[key] for key in ("cells", "packs", "link", "load")}
    if "packs" in part:
        cells = sum(group["modules"] * group["cells"] for group in part["packs"][0]["groups"])
        rest |= {"link": {"voltage_v": 2.5 * cells}, "load": {"steps": [{"duration_s": 9, "current_a": 0.1}]}}
    assert run(Scenario.from_dict(rest | part)).summary["end_reason"]


def run_python(text, monkeypatch):
    serve = Service.run

    def serve_simulated(service, link):
        assert callable(link.read)
        assert callable(link.send)
        return serve(service, ParallelSystem(Scenario.open("site.toml"), "mpc", 1).link, 0.05)

    monkeypatch.setattr(Service, "run", serve_simulated)
    with contextlib.ExitStack() as stack:
        if "ipport=1502" in text:
            from multipack.supervisor.hardware.sunspec.device import Device
            from multipack.supervisor.hardware.sunspec.server import serving

            port = stack.enter_context(serving(Device(scenario(), "site"), "127.0.0.1", 0))
            text = text.replace("ipport=1502", f"ipport={port}, timeout=60")
        exec(text, {})


@pytest.mark.parametrize(("kind", "text"), BLOCKS)
def test_block(kind, text, as_user, monkeypatch, capsys):
    if "pybamm" in text and not find_spec("pybamm"):
        pytest.skip("needs multipack[pybamm]")
    if kind == "python":
        run_python(text, monkeypatch)
    elif kind == "toml":
        run_toml(text)
    elif kind == "sh" or text.split()[0] in PROGRAMS:
        run_shell(text, capsys)
    else:
        assert kind in ("", "text"), f"teach this test to check {kind!r}"
        assert re.search(" = | -> ", text), "only equations and diagrams go without a language"


@pytest.mark.parametrize("name", PAGES)
def test_commands_within_sentences_exist(name):
    prose = FENCE.sub("", PAGES[name])
    assert "```" not in prose
    for program, rest in re.findall(rf"`({'|'.join(PROGRAMS)}) ([^`]+)`", prose):
        words = shlex.split(rest)
        if program == "multipack":
            command = typer.main.get_command(cli.app) if words[0].startswith("-") else COMMANDS[words[0]]
            flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
            assert set(re.findall(r"(?<![\w-])--[\w-]+", rest)) <= {*flags, "--help"}, rest
        else:
            PROGRAMS[program](words)
