"""Write users' files safely: each file is written whole or not at all, and no CSV text becomes a formula."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ...models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def prepare_folder(folder: str | Path) -> Path:
    """Create the folder and check that it is writable, so that a long run does not fail at its end."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: results cannot be written to this folder ({error.strerror}); choose another"
        ) from None
    return folder


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before the work is done, an output that is a folder or one of the inputs."""
    sources = [path for path in inputs if path.exists()]
    for path in outputs:
        with writing_to(path):
            if path.is_dir():
                raise InputError(f"{path}: this is a folder; give --out the name of a file")
            if path.exists() and any(path.samefile(source) for source in sources):
                raise InputError(
                    f"{path}: this file is also an input, and would be overwritten; choose another --out"
                )


def replace_files(folder: Path, files: Mapping[str, str | Callable[[Path], object]]) -> None:
    """Write files to a folder. No file is replaced until all the new files are complete.

    `files` maps each name to its text, or to a function that writes it. A symbolic link is followed, and a
    pipe or a device is written to directly.
    """
    with contextlib.ExitStack() as stack:
        drafts: dict[Path, Path] = {}
        for name, contents in files.items():
            path = draft = folder / name
            with writing_to(path):
                if path.is_file() or not path.exists():
                    folder.mkdir(parents=True, exist_ok=True)
                    beside = tempfile.TemporaryDirectory(dir=_real(path).parent, prefix=".writing-")
                    draft = drafts[path] = Path(stack.enter_context(beside), name)
                if isinstance(contents, str):  # the text may hold a file name that is not valid Unicode
                    draft.write_text(contents, encoding="utf-8", errors="replace")
                else:
                    contents(draft)
        for path, draft in drafts.items():
            with writing_to(path):
                os.replace(draft, _real(path))


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def as_text(text: str) -> str:
    """Return a CSV cell that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(table: "pd.DataFrame") -> str:
    safe = table.astype(object).map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `Path.resolve` raises an error on a loop of symbolic links
