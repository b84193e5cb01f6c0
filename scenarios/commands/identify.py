import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...models.errors import InputError
from ..tables import TableOptions
from ._common import AsJson, console, print_json, progress_bar
from ._tables import table_flags

if TYPE_CHECKING:
    from ...estimators import CellFit

_MODELS = "From a physical model, in place of logs"


@table_flags
def identify(
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Write the fitted cell to this file, such as cell.toml.")
    ],
    options: TableOptions,
    logs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="LOG...", help="Logs of the cell's time, current and voltage under a varying current."
        ),
    ] = None,
    ocv: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="A log of a slow, complete discharge or charge (or both), which gives the OCV curve. It is "
            "required with LOG. Repeat the option for several files.",
        ),
    ] = None,
    pybamm: Annotated[
        str | None,
        typer.Option(
            metavar="SET",
            help="Fit to a PyBaMM parameter set, such as Chen2020, instead of to logs.",
            rich_help_panel=_MODELS,
        ),
    ] = None,
    bpx: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Fit to a BPX parameter file, instead of to logs.", rich_help_panel=_MODELS
        ),
    ] = None,
    chemistry: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The chemistry whose defaults fill in what the data "
            "cannot show. By default it is guessed from the OCV curve.",
        ),
    ] = None,
    temperature_c: Annotated[
        list[float] | None,
        typer.Option(
            metavar="C",
            help="The temperature of the logs in °C, which overrides any temperature column. Give it once "
            "for all logs, or once for each LOG.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a cell model to logs or to a physical model.

    Give measured logs with --ocv, or give --pybamm or --bpx. This writes a cell file that a site file can
    name, and beside it a report on the quality of the fit.
    """
    from ..report.fit import fit_html
    from ..results.writing import check_outputs, replace_files

    logs, ocv, report = logs or [], ocv or [], out.parent / f"{out.stem}-fit.html"
    parameters = _parameters(logs, ocv, pybamm, bpx)
    check_outputs((out, report), (parameters,) if isinstance(parameters, Path) else (*logs, *ocv))
    if parameters is None:
        fit, notes = _fit_logs(logs, ocv, options, temperature_c, chemistry)
    elif temperature_c or options != TableOptions():
        raise InputError(
            "--temperature-c and the options for reading tables apply only to logs; leave them out"
        )
    else:
        fit, notes = _fit_parameters(parameters, chemistry)

    preamble = _FROM_LOGS if parameters is None else _as_comments([_FROM_PARAMETERS, *notes])
    replace_files(out.parent, {out.name: preamble + fit.cell.to_toml(), report.name: fit_html(out.name, fit)})
    if as_json:
        print_json({"cell": str(out), "report": str(report), **_figures(fit), "notes": notes})
        return
    lines = [*(f"- {note}" for note in notes), *_summary(fit)]
    lines += [f"Cell: {out} (check its limits against the data sheet)", f"Report: {report}"]
    console().print("\n".join(lines), soft_wrap=True)


def _parameters(logs: list[Path], ocv: list[Path], pybamm: str | None, bpx: Path | None) -> str | Path | None:
    """Return the name of the PyBaMM parameter set or the path of the BPX file, or None if logs are to be
    fitted.

    The name or the path may also be given without its option, in the place of LOG.
    """
    flagged = [each for each in (pybamm, bpx) if each is not None]
    if len(flagged) + bool(logs or ocv) > 1:
        raise InputError("give only one of LOG... with --ocv, --pybamm SET and --bpx FILE")
    if flagged:
        return Path(pybamm) if pybamm and Path(pybamm).suffix else flagged[0]
    if logs and ocv:
        return None
    if len(logs) == 1 and logs[0].suffix.lower() in (".json", ".bpx"):
        return logs[0]
    if len(logs) == 1 and str(logs[0]).isidentifier() and not logs[0].is_file():
        return str(logs[0])
    missing = "--ocv FILE, the slow test that goes with the logs" if logs else "what to fit"
    raise InputError(f"missing {missing}; give LOG... --ocv FILE, or --pybamm Chen2020, or --bpx cell.json")


def _fit_logs(
    logs: list[Path],
    ocv: list[Path],
    options: TableOptions,
    temperature_c: list[float] | None,
    chemistry: str | None,
) -> tuple["CellFit", list[str]]:
    from ...estimators import identify as fit_cell
    from ._logs import read_log

    given_c = temperature_c or [None]
    if len(given_c) not in (1, len(logs)):
        raise InputError(f"--temperature-c: give it once, or once for each of the {len(logs)} logs")
    each_c = given_c * (len(logs) // len(given_c))
    dynamic = {str(path): read_log(path, options, c) for path, c in zip(logs, each_c, strict=True)}
    slow = {str(path): read_log(path, options) for path in ocv}
    frames = ({name: frame for name, (frame, _) in group.items()} for group in (dynamic, slow))
    notes = [note for _, notes in (dynamic | slow).values() for note in notes]
    return fit_cell(*frames, chemistry=chemistry), notes


def _fit_parameters(parameters: str | Path, chemistry: str | None) -> tuple["CellFit", list[str]]:
    from ...estimators.physical.identify import identify_physical
    from ...estimators.physical.pybamm_cell import open_cell

    with progress_bar("Simulating the tests and fitting") as progress:
        progress(0, 1)
        fit = identify_physical(open_cell(parameters), chemistry, progress)
    return fit, [f"The tests were simulated with {fit.source}.", *fit.assumptions]


def _figures(fit: "CellFit") -> dict[str, Any]:
    from ...estimators.physical.identify import PhysicalFit

    figures = {
        "capacity_ah": fit.cell.capacity_ah,
        "r0_ohm": fit.cell.r0_ohm,
        "rms_error_v": fit.rms_error_v,
        "warnings": fit.warnings,
    }
    if isinstance(fit, PhysicalFit):
        figures["held_out"] = {key: value for key, value in vars(fit.held_out).items() if key != "trace"}
    return figures


def _summary(fit: "CellFit") -> list[str]:
    from ...estimators.physical.identify import PhysicalFit
    from ..report.fit import headlines, held_out_headlines

    errors = [f"{1e3 * error_v:6.1f} mV rms on {name}" for name, error_v in fit.rms_error_v.items()]
    if isinstance(fit, PhysicalFit):
        errors = [
            "\nOn the simulated tests that were fitted:",
            *errors,
            "\nOn a drive that was not fitted, against the physical model:",
            *(f"  {label}: {text}" for label, text in held_out_headlines(fit.held_out).items()),
            "",
        ]
    lines = [f"{label}: {text}" for label, text in headlines(fit.cell).items()]
    return [*lines, *errors, *(f"warning: {warning}" for warning in fit.warnings)]


def _as_comments(paragraphs: list[str]) -> str:
    """Return TOML comment lines. Control characters, as in a file's name, are not allowed and become
    spaces."""
    printable = ("".join(each if each.isprintable() else " " for each in text) for text in paragraphs)
    return "".join(f"# {line}\n" for text in printable for line in textwrap.wrap(text, 106))


_FROM_LOGS = """\
# Fitted by `multipack identify`. The limits on voltage, current and temperature are not fitted: they are
# the chemistry's defaults, or what the tests reached. Replace them with the data sheet's.
"""
_FROM_PARAMETERS = "Fitted by `multipack identify`. Check the limits against the data sheet."
