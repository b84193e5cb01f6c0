"""What a comparison's runs say: what is gained over a fixed pack, and whether it is safe."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..headlines import headline_rows, texts
from ..quantities import duration, energy, energy_unit, power
from ..result import Result
from ..scenario import Scenario
from ..verdict import Grade, Verdict, limits_exceeded, verdict_on

FIXED, IDEAL = "fixed", "ideal"
_TITLES = {"mpc": "the MPC", "threshold": "the threshold rule", "soc-only": "SoC-only balancing"}
_SAME = 0.005  # a smaller relative difference is within what another seed would change
_NOT_COMPARED = ("usable_fraction", "limit_violations", "real_time_factor")
_HEALTH_KEYS = {"soh", "soh_range", "soh_samples", "module_soh", "capacity_spread", "packs"}


@dataclass
class Comparison:
    """`results` are under the scenario's load, and `cycles` are the summaries of whole cycles. The first
    controller is the one that the verdict is about."""

    scenario: Scenario
    choices: list[str]  # notes on the settings that were chosen for the user
    results: dict[str, Result] = field(default_factory=dict)
    cycles: dict[str, Mapping[str, Any]] = field(default_factory=dict)

    def summaries(self) -> dict[str, dict[str, Any]]:
        """Each run's summary, with the figures of its whole cycle under `capacity`."""
        return {
            name: result.summary
            | ({"capacity": self._capacity(name)} if name in self._measured else {})
            | {"notes": [*self.choices, *result.summary["notes"]]}
            for name, result in self.results.items()
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The titles of the columns, and the rows, each with its label first. A label alone is a heading."""
        names, summaries = list(self.results), [result.summary for result in self.results.values()]
        rows = list(self._capacity_rows())
        if rows and not self.scenario.load.whole_cycle:
            cycles = [self._separate_cycle(name) for name in names]
            rows = [["In a whole cycle"], *rows, _limits_row(cycles), ["Under the load"]]
        for key, label, cells in headline_rows(summaries):
            if key == "life_years" and self.bound_years:
                cells.append(f"{self.bound_years:.2f} years")
            is_repeated = key == "served_wh" and self.scenario.load.whole_cycle  # it is "after losses"
            if key not in _NOT_COMPARED and not is_repeated and set(cells) != {"load finished"}:
                rows.append([label, *cells])
        if any(summary.get("limit_violations") is not None for summary in summaries):
            rows.append(_limits_row(summaries))
        return [*names, IDEAL][: max(map(len, rows)) - 1], rows

    def verdict(self) -> Verdict:
        name = next(iter(self.results))
        own, cycle = verdict_on(self.results[name]._data), self._separate_cycle(name)
        in_cycle = [f"In the whole cycle: {text}" for text in limits_exceeded(cycle)]
        grade: Grade = "unsafe" if in_cycle else own.grade
        if cycle and cycle["end_reason"] != "load finished":
            in_cycle.append(
                f"The whole cycle ended as {cycle['end_reason']!r}, so its figures may be too low."
            )
            grade = "attention" if grade == "good" else grade
        sentences = [*self._gain(name), *self._service(name)]
        if self.results[name].summary.get("limit_violations") is not None:
            sentences.append("It exceeded a limit." if grade == "unsafe" else "It exceeded no limit.")
        return Verdict(grade, " ".join(sentences), (*own.findings, *in_cycle))

    def notes(self) -> list[str]:
        """What a reader needs to know to trust the figures."""
        notes = list(self.choices)
        if self._measured:
            notes.append(
                "usable energy is what leaves the modules in a whole discharge, after a charge to full; "
                "the ideal is all that they hold within the SoC window"
            )
        if FIXED in self.results and self.scenario.architecture == "parallel":
            notes.append(
                "the fixed pack has the same cells, wired for the link's voltage, with no switches; "
                "its load is not cut when its voltage leaves the window"
            )
        if self._measured and not _HEALTH_KEYS & self.scenario.plant.model_fields_set:
            notes.append(
                f"the modules are taken as new, within {self.scenario.plant.capacity_spread:.0%} of one "
                "capacity; the gain grows with their spread, so for used ones set plant.soh_range, "
                "such as [0.8, 1.0]"
            )
        others = (note for result in self.results.values() for note in result.summary["notes"])
        return list(dict.fromkeys([*notes, *others]))

    @property
    def bound_years(self) -> float | None:
        return next(iter(self.results.values())).summary.get("bound_years")

    @property
    def _measured(self) -> list[str]:
        """The controllers whose whole cycle was run to its end."""
        ended = (name for name, cycle in self.cycles.items() if cycle["end_reason"] != "interrupted")
        return [name for name in ended if self.cycles[name]["usable_fraction"] is not None]

    def _capacity(self, name: str) -> dict[str, Any]:
        cycle = self.cycles[name]
        return {
            "usable_wh": cycle["usable_fraction"] * cycle["window_wh"],
            **{key: cycle[key] for key in ("usable_fraction", "window_wh", "served_wh", "limit_violations")},
        }

    def _separate_cycle(self, name: str) -> Mapping[str, Any]:
        """Empty if there is none, or if it is the scenario's own load."""
        is_separate = name in self._measured and self.cycles[name] is not self.results[name].summary
        return self.cycles[name] if is_separate else {}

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
        title = _TITLES.get(name, name)
        own, fixed = (
            self.results[name].summary,
            self.results[FIXED].summary if FIXED in self.results else None,
        )
        if name in self._measured:
            capacity = self._capacity(name)
            unit = energy_unit(capacity["window_wh"])
            usable = f"{unit(capacity['usable_wh'])} of an ideal {unit(capacity['window_wh'])} are usable"
            if FIXED not in self._measured:
                yield f"With {title}, {usable}."
                return
            rival = self._capacity(FIXED)
            gain, net = (_against(capacity[key], rival[key]) for key in ("usable_wh", "served_wh"))
            yield f"With {title}, {usable}: {gain} in a fixed pack of the same cells."
            yield f"After losses the link gets {net} from that pack."
        elif "life_years" in own:
            yield f"With {title}, the battery {_lasts(own)}."
            for other, result in list(self.results.items())[1:]:
                rival = result.summary
                with_it = "A fixed pack" if other == FIXED else f"With {_TITLES[other]} it"
                both_ended = own["life_years"] is not None and rival["life_years"]
                gain = f", so {title} gives {own['years'] / rival['years'] - 1:+.1%}" if both_ended else ""
                yield f"{with_it} {_lasts(rival)}{gain}."
            if self.bound_years:
                yield f"If all modules wore out together, it would last {self.bound_years:.2f} years."
        elif fixed:
            title = title if self.scenario.architecture == "parallel" else "this architecture"
            gain = _against(own["served_wh"], fixed["served_wh"])
            yield f"With {title}, the load gets {energy(own['served_wh'])}: {gain} from a fixed pack."
        else:
            yield f"Only {', '.join(self.results)} ran."

    def _service(self, name: str) -> Iterator[str]:
        own, fixed = self.results[name].summary, self.results[FIXED].summary if FIXED in self.results else {}
        if name not in self._measured or not fixed:
            return
        if "peak_shaving" in own and "peak_shaving" in fixed:
            peaks_w = (
                own["peak_shaving"]["building_peak_w"],
                *(s["peak_shaving"]["grid_peak_w"] for s in (own, fixed)),
            )
            yield "It takes the grid's peak from {} to {}, against {} with the fixed pack.".format(
                *map(power, peaks_w)
            )
        elif own["served_wh"] and not self.scenario.load.whole_cycle:
            gain = _against(own["served_wh"], fixed["served_wh"])
            yield (
                f"In {duration(own['duration_s'])} of this load it serves {energy(own['served_wh'])}, "
                f"{gain} the fixed pack."
            )


def _limits_row(summaries: Sequence[Mapping[str, Any]]) -> list[str]:
    cells = []
    for summary in summaries:
        exceeded = ", ".join(
            limit for limit, count in summary.get("violations_by_limit", {}).items() if count
        )
        cells.append(exceeded.replace("_", " ").replace("soc", "SoC") or ("none" if summary else ""))
    return ["Limits exceeded", *cells]


def _against(own: float, rival: float) -> str:
    """Such as "12.3% more than"."""
    if abs(own - rival) <= _SAME * abs(rival):
        return "about as much as"
    if rival <= 0:
        return "more than"
    return f"{abs(own / rival - 1):.1%} {'more' if own > rival else 'less'} than"


def _lasts(summary: Mapping[str, Any]) -> str:
    if summary["life_years"] is None:
        health = f"its weakest module at {summary['lowest_soh']:.1%} SoH"
        return f"is still in service after {duration(summary['duration_s'])}, {health}"
    return f"lasts {duration(summary['duration_s'])}"
