"""Commands as processes of their own. Each step waits for the last, and never for a time."""

import contextlib
import subprocess
import sys
import time
import urllib.request


@contextlib.contextmanager
def commands_in(folder):
    """Gives a function that starts one, with its output in NAME.out and NAME.err. All are ended after."""
    started = []

    def start(name, *arguments):
        with (folder / f"{name}.out").open("w") as out, (folder / f"{name}.err").open("w") as err:
            command = [sys.executable, "-m", "multipack.scenarios.cli", *arguments]
            started.append(subprocess.Popen(command, cwd=folder, stdout=out, stderr=err))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.wait()


def wait_for(process, path, holds):
    """Generous, since a first run compiles."""
    end_s = time.monotonic() + 600
    while not (path.exists() and holds(text := path.read_text())):
        assert process.poll() is None and time.monotonic() < end_s, [
            p.read_text() for p in path.parent.glob("*.err")
        ]
        time.sleep(0.05)
    return text


def fetch(url, method="GET"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, method=method), timeout=120) as answer:
        return answer.read().decode()


def fetch_until(url, holds):
    end_s = time.monotonic() + 120
    while not holds(text := fetch(url)):
        assert time.monotonic() < end_s, text
        time.sleep(0.05)
    return text
