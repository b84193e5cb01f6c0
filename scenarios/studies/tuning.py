"""The result of tuning."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..report.tuning import front_figure, tuning_html, verdict_html
from ..results.writing import csv_text, prepare_folder, replace_files
from .trial import OBJECTIVES, Trial, on_front

Verdict = Literal["better", "on_front", "unconfirmed"]

_SENTENCES: dict[Verdict, str] = {
    "better": "These settings beat the present ones on {seeds}, which had no part in choosing them.",
    "on_front": "The present settings are on the Pareto front: no trial gained on one objective "
    "without losing on another. Keep them, or choose another trade-off from the trials.",
    "unconfirmed": "Keep the present settings: the best trial did not clearly beat them on {seeds}, which "
    "had no part in choosing it. More seeds or a longer load give a surer answer.",
}


class Tuning:
    """The result of `tune`. `str(tuning)` is the `[control]` block to paste into a site file.

    The objectives are the link's voltage error, the packs' current error, the switching rate and the final
    SoC spread. Lower is better for each.

    Attributes:
        verdict: "better" if the best trial clearly beat the present settings on unseen seeds. Otherwise
            "on_front" if no trial beat the present settings, or "unconfirmed" if one did so in the search.
        control: The settings to use. They are the tuned settings if the verdict is "better", and otherwise
            the present settings.
        trials: A DataFrame with a row for each trial, after row 0 for the present settings. Its columns are
            `trial`, the settings, the objectives, `on_front`, `best` and `flaw`.
        check: A DataFrame with a row for each objective, measured on the unseen seeds. Its columns are
            `objective`, `present`, `best` and the relative `change`. It is empty if no trial was acceptable.
    """

    def __init__(
        self, title: str, trials: Sequence[Trial], check: tuple[Trial, Trial] | None, seeds: range
    ) -> None:
        """Collect a finished search. Users get a tuning from `tune`, and do not make one themselves.

        Args:
            title: The names of the scenarios, for the report.
            trials: The baseline, followed by every trial of the search.
            check: The baseline and the best trial on the unseen seeds, or None if there is no best trial.
            seeds: The unseen seeds.
        """
        present, best = check or (None, None)
        self.verdict: Verdict = "on_front"
        if best and best.beats_baseline() and best.gains_beyond_chance():
            self.verdict = "better"
        elif not on_front(trials)[0]:
            self.verdict = "unconfirmed"
        self.control = dict((best if best and self.verdict == "better" else trials[0]).control)
        self.trials = pd.DataFrame(
            {
                "trial": number,
                **trial.control,
                **dict(zip(OBJECTIVES, trial.figures(), strict=True)),
                "on_front": is_on_front,
                "best": best is not None and trial.control is best.control,
                "flaw": trial.flaw,
            }
            for number, (trial, is_on_front) in enumerate(zip(trials, on_front(trials), strict=True))
        )
        self.check = pd.DataFrame(columns=["objective", "present", "best", "change"])
        if present and best:
            columns = (OBJECTIVES, present.figures(), best.figures(), np.expm1(best.changes()))
            self.check = pd.DataFrame(dict(zip(self.check.columns, columns, strict=True)))
        self._title = title
        self._sentence = _SENTENCES[self.verdict].format(seeds=f"seeds {seeds[0]} to {seeds[-1]}")
        if best and best.flaw:
            self._sentence += f" On those seeds the best trial has a flaw: {best.flaw}."

    def plot(self) -> go.Figure:
        """Return a plotly figure of the trials for every pair of objectives, with the Pareto front marked."""
        return front_figure(self.trials, OBJECTIVES)

    def save(self, folder: str | Path) -> None:
        """Write `control.toml`, `trials.csv` and `report.html`.

        Args:
            folder: The folder to write to. It is created if necessary.

        Raises:
            InputError: The folder or a file cannot be written.
        """
        report = tuning_html(self._title, self._repr_html_(), self.trials, OBJECTIVES)
        files = {"control.toml": str(self), "trials.csv": csv_text(self.trials), "report.html": report}
        replace_files(prepare_folder(folder), files)

    def __str__(self) -> str:
        return "[control]\n" + "".join(f"{key} = {value!r}\n" for key, value in self.control.items())

    def __repr__(self) -> str:
        return f"<Tuning of {self._title}: {self.verdict}>"

    def _repr_html_(self) -> str:
        return verdict_html(self._sentence, self.check, str(self))
