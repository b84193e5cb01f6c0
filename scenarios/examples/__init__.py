"""The built-in scenarios. The first line of each file is a comment that describes the example."""

from difflib import get_close_matches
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
        nearby = get_close_matches(
            f"{path.stem}.toml", [file.name for file in path.parent.glob("*.toml")], 1, 0.85
        )
        hint = (
            f"did you mean {str(path.with_name(nearby[0]))!r}?" if nearby else suggestion(str(name), examples)
        )
        raise InputError(f"{name}: no such file or example; {hint}")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"{name}: this is a table, and a scenario file in TOML was expected; "
            "give the table as load.file in a scenario file"
        )
    return read_toml(path), path.parent
