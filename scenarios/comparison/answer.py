"""Summarise a comparison: how much a site gains over a fixed pack, and whether it stays within its limits.

A fixed pack has the same cells but no switches. The ideal is all the energy that the modules hold within the
SoC window.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..definition.scenario import Scenario
from ..result import Result
from ..results.headlines import headline_rows, texts
from ..results.quantities import duration, energy, energy_unit, power
from ..results.verdict import GRADES, Grade, Verdict, verdict_on

FIXED, IDEAL = "fixed", "ideal"
_TITLES = {"mpc": "the MPC", "threshold": "the threshold rule", "soc-only": "SoC-only balancing"}
# A smaller relative difference counts as none, because another seed would change the result as much.
_SAME = 0.005
_CHARGED = ("full", "charged", "charge stopped")  # the end reasons of a run that ends with a charge
_NOT_COMPARED = ("usable_fraction", "bound_years", "limit_violations", "real_time_factor")
_HEALTH_KEYS = {"soh", "soh_range", "soh_samples", "module_soh", "capacity_spread", "packs"}


@dataclass
class Comparison:
    """The runs of a comparison, by the controller's name. The verdict is about the first controller.

    `results` holds the runs under the scenario's load, and `cycles` holds the whole cycles.
    """

    scenario: Scenario
    choices: list[str]  # notes on the settings that were chosen for the user
    results: dict[str, Result] = field(default_factory=dict)
    cycles: dict[str, Result] = field(default_factory=dict)

    def summaries(self) -> dict[str, dict[str, Any]]:
        """Return each run's summary, with the figures of its whole cycle under the key `capacity`."""
        return {
            name: result.summary
            | ({"capacity": self._capacity(name)} if name in self._measured else {})
            | {"notes": [*self.choices, *result.summary["notes"]]}
            for name, result in self.results.items()
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the column titles and the rows. A row begins with its label, and a lone label is a
        heading."""
        names, summaries = list(self.results), [result.summary for result in self.results.values()]
        rows = list(self._capacity_rows())
        if rows and not self.scenario.load.whole_cycle:
            cycles = [self.cycles[name].summary if name in self._measured else {} for name in names]
            rows = [["In a whole cycle"], *rows, _limits_row(cycles), ["Under the load"]]
        for key, label, cells in headline_rows(summaries):
            if key == "life_years" and self.bound_years:
                cells.append(f"{self.bound_years:.2f} years")
            # The row "after losses" already shows this figure.
            is_repeated = key == "served_wh" and self.scenario.load.whole_cycle
            if key not in _NOT_COMPARED and not is_repeated and set(cells) != {"load finished"}:
                rows.append([label, *cells])
        if any(summary.get("limit_violations") is not None for summary in summaries):
            rows.append(_limits_row(summaries))
        return [*names, IDEAL][: max(map(len, rows)) - 1], rows

    def verdict(self) -> Verdict:
        """Judge the first controller, under the load and in its whole cycle, and say what it gains."""
        name = next(iter(self.results))
        own, cycle = verdict_on(self.results[name]._data), self.cycles.get(name)
        grade: Grade = own.grade
        findings = list(own.findings)
        if cycle and cycle is not self.results[name]:
            of_cycle = verdict_on(cycle._data)
            grade = GRADES[max(map(GRADES.index, (grade, of_cycle.grade)))]
            findings += [f"In the whole cycle: {text}" for text in of_cycle.findings if text not in findings]
        sentences = [*self._gain(name), *self._service(name)]
        if self.results[name].summary.get("limit_violations") is not None:
            sentences.append("It exceeded a limit." if grade == "unsafe" else "It exceeded no limit.")
        return Verdict(grade, " ".join(sentences), tuple(findings))

    def notes(self) -> list[str]:
        """Return the notes that explain how the figures were obtained."""
        notes = list(self.choices)
        if self._measured:
            notes.append(
                "usable energy is the energy that leaves the modules in a whole discharge, after a charge "
                "to full; the ideal is all the energy that they hold within the SoC window"
            )
        if FIXED in self.results and self.scenario.architecture == "parallel":
            notes.append(
                "the fixed pack has the same cells, wired for the link's voltage, with no switches; "
                "it follows no setpoint, and its load is not cut when its voltage leaves the window"
            )
        if self._measured and not _HEALTH_KEYS & self.scenario.plant.model_fields_set:
            notes.append(
                "the modules are taken as new, with capacities within "
                f"{self.scenario.plant.capacity_spread:.0%} of the same value; the gain grows with their "
                "spread, so for used modules set plant.soh_range, such as [0.8, 1.0]"
            )
        for note in dict.fromkeys(note for run in self.results.values() for note in run.summary["notes"]):
            whose = [name for name, run in self.results.items() if note in run.summary["notes"]]
            notes.append(note if len(whose) == len(self.results) else f"{', '.join(whose)}: {note}")
        return notes

    @property
    def bound_years(self) -> float | None:
        """The upper bound on the battery's life, if this is a life study that has one."""
        return next(iter(self.results.values())).summary.get("bound_years")

    @property
    def _measured(self) -> list[str]:
        """The controllers whose whole cycle ran to its end."""
        cycles = {name: cycle.summary for name, cycle in self.cycles.items()}
        ended = (name for name, cycle in cycles.items() if cycle["end_reason"] != "interrupted")
        return [name for name in ended if cycles[name]["usable_fraction"] is not None]

    def _capacity(self, name: str) -> dict[str, Any]:
        cycle = self.cycles[name].summary
        return {
            "usable_wh": cycle["usable_fraction"] * cycle["window_wh"],
            **{key: cycle[key] for key in ("usable_fraction", "window_wh", "served_wh", "limit_violations")},
        }

    def _capacity_rows(self) -> Iterator[list[str]]:
        if not self._measured:
            return
        found = {name: self._capacity(name) for name in self._measured}
        ideal_wh = found[self._measured[0]]["window_wh"]

        def column(key: str, ideal: float | None) -> list[float | None]:
            return [*(found[name][key] if name in found else None for name in self.results), ideal]

        usable_wh = column("usable_wh", ideal_wh)
        yield ["Usable energy", *texts("usable_wh", usable_wh)]
        yield ["  of the ideal", *texts("", column("usable_fraction", 1.0), "{:.1%}")]
        if (fixed_wh := found.get(FIXED, {}).get("usable_wh", 0.0)) > 0:
            gains = [None if value is None else value / fixed_wh - 1 for value in usable_wh]
            yield ["  against fixed", *texts("", gains, "{:+.1%}")]
        yield ["  after losses", *texts("served_wh", column("served_wh", ideal_wh))]

    def _gain(self, name: str) -> Iterator[str]:
        """Yield sentences on the usable energy, or the life, that a controller gains over the others."""
        title = _TITLES.get(name, name)
        own = self.results[name].summary
        if name in self._measured:
            capacity = self._capacity(name)
            unit = energy_unit(capacity["window_wh"])
            usable = f"{unit(capacity['usable_wh'])} of an ideal {unit(capacity['window_wh'])} are usable"
            if FIXED not in self._measured:
                yield f"With {title}, {usable}."
                return
            baseline = self._capacity(FIXED)
            gain, net = (_against(capacity[key], baseline[key]) for key in ("usable_wh", "served_wh"))
            yield f"With {title}, {usable}: {gain} in a fixed pack of the same cells."
            yield f"After losses, the link gets {net} from the fixed pack."
        elif "life_years" in own:
            yield f"With {title}, the battery {_lasts(own)}."
            for other, result in list(self.results.items())[1:]:
                baseline = result.summary
                with_it = "A fixed pack" if other == FIXED else f"With {_TITLES[other]} it"
                gain = ""
                if own["life_years"] is not None and baseline["life_years"] and baseline["served_wh"]:
                    # Compare energy served, because years alone would favour a battery that serves less of
                    # each duty.
                    gain = f", so {title} serves {_against(own['served_wh'], baseline['served_wh'])} that"
                yield f"{with_it} {_lasts(baseline)}{gain}."
            if self.bound_years:
                yield (
                    "The upper bound, at which all modules wear "
                    f"out together, is {self.bound_years:.2f} years."
                )

    def _service(self, name: str) -> Iterator[str]:
        """Yield the parts of a sentence on how well the scenario's own load was served."""
        own, is_cycle = self.results[name].summary, self.scenario.load.whole_cycle and name in self._measured
        if FIXED not in self.results:
            yield "The fixed pack was not run."
        if FIXED not in self.results or "life_years" in own or is_cycle:
            return
        title = _TITLES.get(name, name) if self.scenario.architecture == "parallel" else "this architecture"
        runs = (own, self.results[FIXED].summary)
        lead = "Under this load" if name in self._measured else f"With {title},"
        if all("peak_shaving" in run for run in runs):
            building_w, grid_w = own["peak_shaving"]["building_peak_w"], own["peak_shaving"]["grid_peak_w"]
            fixed = power(runs[1]["peak_shaving"]["grid_peak_w"])
            yield f"{lead} the grid's peak goes from {power(building_w)} to {power(grid_w)}, against {fixed}"
        elif all(run["end_reason"] in _CHARGED for run in runs):
            stored = [energy(run["stored_end_wh"] - run["stored_start_wh"]) for run in runs]
            times = [duration(run["duration_s"]) for run in runs]
            yield f"{lead} the cells gain {stored[0]} in {times[0]}, against {stored[1]} in {times[1]}"
        elif any(run["unserved_wh"] is None for run in runs):
            yield f"{lead} {energy(own['served_wh'])} are served, against {energy(runs[1]['served_wh'])}"
        elif all(run["unserved_wh"] <= _SAME * run["served_wh"] for run in runs):
            yield f"{lead} all that was asked for is served, as it is"
        else:
            unserved = texts("unserved_wh", [run["unserved_wh"] for run in runs])
            yield f"{lead} the energy not served is {unserved[0]}, against {unserved[1]}"
        yield "with the fixed pack."


def _limits_row(summaries: Sequence[Mapping[str, Any]]) -> list[str]:
    cells = []
    for summary in summaries:
        exceeded = ", ".join(
            limit for limit, count in summary.get("violations_by_limit", {}).items() if count
        )
        cells.append(exceeded.replace("_", " ").replace("soc", "SoC") or ("none" if summary else ""))
    return ["Limits exceeded", *cells]


def _against(own: float, baseline: float) -> str:
    """Compare two figures in words, such as "12.3% more than"."""
    if abs(own - baseline) <= _SAME * abs(baseline):
        return "about as much as"
    if baseline <= 0:
        return "more than"
    return f"{abs(own / baseline - 1):.1%} {'more' if own > baseline else 'less'} than"


def _lasts(summary: Mapping[str, Any]) -> str:
    if summary["life_years"] is None:
        health = f"its weakest module at {summary['lowest_soh']:.1%} SoH"
        return f"is still in service after {duration(summary['duration_s'])}, {health}"
    return f"lasts {duration(summary['duration_s'])} and serves {energy(summary['served_wh'])}"
