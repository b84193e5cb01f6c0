"""Mutation testing of the guard and the limits.

    python -m tests.tools.mutation [--listed] [FILE[.FUNCTION] ...]

A mutant is a source file with one small change. A test kills a mutant by failing on it, and a mutant that no
test kills survives. An equivalent mutant behaves exactly like the original, so no test can kill it.

The kernels run as plain Python. Each mutant exists only in the memory of a forked process, which runs the
file's tests that reach the changed function, until one fails. The run fails if a mutant survives that
`equivalent_mutants.toml` does not list. Listed mutants are skipped, unless `--listed` is given. In that case,
the run also fails if a test kills a listed mutant.
"""

import argparse
import ast
import gc
import importlib
import os
import re
import signal
import sys
import time
import tomllib
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from tests.support import ROOT
from tests.tools.mutants import mutants_of

HERE = Path(__file__).resolve().parent
# Each module comes after the modules that it imports from.
MUTATED = ("guard", *(f"limits.{name}" for name in ("modules", "packs", "stated", "operating", "obstacles")))
TESTS = sorted(
    [
        *ROOT.glob("tests/supervisor/test_guard_*.py"),
        *(ROOT / f"tests/supervisor/limits/test_{name.partition('.')[2]}.py" for name in MUTATED[1:]),
    ]
)


class Test(NamedTuple):
    file: str
    run: Any
    seconds: float
    reached: set  # the code objects of the functions that the test calls


def uncompiled_modules():
    """Import the files to mutate, with records whose fields are attributes in Python as in a kernel."""
    os.environ |= {"NUMBA_DISABLE_JIT": "1", "OPENBLAS_NUM_THREADS": "1"}
    with_attributes = importlib.import_module("tests.tools.branch_coverage").with_attributes
    kernel = importlib.import_module("multipack.models.compiled.kernel")
    plain = kernel.record_type
    kernel.record_type = lambda **fields: with_attributes(plain(**fields))
    return [importlib.import_module(f"multipack.supervisor.{name}") for name in MUTATED]


def passing_tests():
    """Collect the tests, and run each once on the unchanged code.

    A test may have parameters, but no fixtures.
    """
    items = []

    class Collector:
        def pytest_collection_finish(self, session):
            items.extend(session.items)

    if pytest.main(["--collect-only", "-qq", "--assert=plain", *map(str, TESTS)], [Collector()]):
        sys.exit("The tests cannot be collected.")
    warnings.simplefilter("ignore", RuntimeWarning)  # a compiled kernel divides by zero without a warning
    tests = []
    for item in items:
        run, reached = partial(item.obj, **(item.callspec.params if hasattr(item, "callspec") else {})), set()
        start_s = time.process_time()
        sys.settrace(lambda frame, *_, reached=reached: reached.add(frame.f_code))
        run()
        sys.settrace(None)
        tests.append(Test(item.path.stem, run, time.process_time() - start_s, reached))
    return sorted(tests, key=lambda test: test.seconds)


def functions_in(value):
    """Return a function in a list, or the methods of a class."""
    return [each for each in (value, *vars(value).values()) if hasattr(each, "__code__")]


def install(mutant, module, trees):
    """Change the function or the constant in place, so that every importer of it sees the mutant."""
    if mutant.function == "constants":
        trees[module].body[mutant.place] = mutant.statement
        for each, tree in trees.items():
            exec(compile(tree, each.__file__, "exec"), vars(each))
        return
    made = {}
    exec(compile(ast.Module([mutant.statement], []), module.__file__, "exec"), vars(module), made)
    originals, changed = (functions_in(names[mutant.function]) for names in (vars(module), made))
    for original, function in zip(originals, changed, strict=True):
        original.__code__ = function.__code__


def killer(mutate, tests):
    """Return the first test that fails on a mutant or takes far too long, or None if the mutant survives."""
    read, write = os.pipe()
    if (child := os.fork()) == 0:
        try:
            mutate()
            for test in tests:
                os.write(write, b".")
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.2 + 2 * test.seconds)
                test.run()
            os._exit(0)
        finally:
            os._exit(1)
    os.close(write)
    with open(read, "rb") as pipe:
        begun = len(pipe.read())
    return tests[begun - 1] if os.waitpid(child, 0)[1] else None


def equivalents():
    """Return a regular expression for each entry of `equivalent_mutants.toml`."""
    kinds = tomllib.loads((HERE / "equivalent_mutants.toml").read_text(encoding="utf-8"))["kind"]
    assert all(kind["reason"] for kind in kinds)
    names = {name: re.escape(name) for kind in kinds for name in kind.get("mutants", ())}
    return names | {kind["pattern"]: kind["pattern"] for kind in kinds if "pattern" in kind}


def main(only, with_listed):
    modules, counts, listed, used = uncompiled_modules(), Counter(), equivalents(), set()
    trees = {module: ast.parse(Path(module.__file__).read_text(encoding="utf-8")) for module in modules}
    tests = passing_tests()
    gc.freeze()  # or each fork would copy the pages that the collector walks through
    for module in modules:
        path, reaching = Path(module.__file__), {}
        own_tests = [test for test in tests if path.stem in test.file.split("_")]
        if only and path.stem not in {name.split(".")[0] for name in only}:
            continue
        for mutant in sorted(mutants_of(path), key=lambda mutant: mutant.line):
            if only and not {path.stem, f"{path.stem}.{mutant.function}"} & set(only):
                continue
            entries = {entry for entry, pattern in listed.items() if re.fullmatch(pattern, mutant.name)}
            used |= entries
            if mutant.function not in reaching:
                own = getattr(module, mutant.function, None)
                codes = {function.__code__ for function in functions_in(own)} if own else None
                reaching[mutant.function] = [test for test in own_tests if not codes or codes & test.reached]
            order, test = reaching[mutant.function], None
            if with_listed or not entries:
                test = killer(partial(install, mutant, module, trees), order)
            if test:  # try this test first on the next mutant, which it is likely to kill too
                order.insert(0, order.pop(order.index(test)))
                verdict = "wrongly listed" if entries else "killed"
            else:
                verdict = "equivalent" if entries else "survived"
            counts[verdict] += 1
            if verdict not in ("killed", "equivalent"):
                print(f"{verdict}, line {mutant.line}: {mutant.name}", flush=True)
    for entry in () if only else sorted(set(listed) - used):
        print(f"listed, but no longer a mutant: {entry}")
    print(f"{counts.total()} mutants:", ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return bool(not counts or counts["survived"] or counts["wrongly listed"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="such as guard, or packs.limit_pack")
    parser.add_argument("--listed", action="store_true", help="run the equivalent mutants too")
    arguments = parser.parse_args()
    sys.exit(main(arguments.only, arguments.listed))
