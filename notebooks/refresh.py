"""Run the notebooks and store their outputs in place: `python -m notebooks.refresh [NOTEBOOK ...]`.

Unlike `jupyter execute --inplace`, this stores no timestamps and no Python version, so a notebook's file
changes only when its results do.
"""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="all of them, if none is named")
    paths = parser.parse_args().notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no file {path}")
    for path in paths:
        refresh(path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
