"""Print results in the terminal. This module loads numba, so commands import it only when they run."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.table import Table

from ..result import Result
from ..results.headlines import headline_rows
from ..results.verdict import Verdict, verdict_on
from ._common import console

_STYLES = {"good": "bold green", "attention": "bold yellow", "unsafe": "bold red"}


def print_result(title: str, result: Result, folder: Path) -> None:
    """Print a run's main figures, its notes, its verdict and the path of its report."""
    print_table([title], [[label, *cells] for _, label, cells in headline_rows([result.summary])])
    verdict = verdict_on(result._data)
    print_notes(note for note in result.summary["notes"] if note not in verdict.findings)
    print_verdict(verdict)
    console().print(f"Report: {folder / 'report.html'}", soft_wrap=True)


def print_table(titles: Iterable[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows that each have a label and then a figure for each title. A lone label is a heading."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(no_wrap=True)
    for title in titles:
        table.add_column(title, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row, style="bold underline" if len(row) == 1 else None)
    console().print(table)


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        console().print(f"- {note}", soft_wrap=True)


def print_verdict(verdict: Verdict) -> None:
    console().print(f"\n{verdict.headline}", style=_STYLES[verdict.grade])
    for finding in verdict.findings:
        console().print(f"! {finding}", soft_wrap=True)
