"""Reports: HTML pages that need no network, and plotly figures for notebooks.

`run`, `comparison`, `fit`, `sweep` and `tuning` each build one kind of page. `signals`, `modules` and `life`
make the panels (titled plots) of a run. `page`, `panel`, `lines` and `style` are the common parts.
"""

from .run import overview, report_html, summary_html

__all__ = ["overview", "report_html", "summary_html"]
