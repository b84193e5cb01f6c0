"""The built-in scenarios. The first line of each file is a comment that describes the example."""

from pathlib import Path
from typing import Any

from ...models.errors import InputError, suggestion
from ...models.schema import read_toml


def example_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def read_file_or_example(name: str | Path) -> tuple[dict[str, Any], Path]:
    """Return a scenario's tables, and the folder that its relative paths start from.

    If a file and an example have the same name, the file is read.
    """
    path, examples = Path(name), example_files()
    if not path.is_file() and str(name) in examples:
        return read_toml(examples[str(name)]), path.parent
    if not path.exists():
        raise InputError(f"{name}: no such file or example; {suggestion(str(name), examples)}")
    return read_toml(path), path.parent
