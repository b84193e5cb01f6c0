"""Draw two-packs.png from a run of the demo. It needs Chromium.

python -m docs.images.two-packs
"""

import io
import tempfile
from pathlib import Path

from PIL import Image

from multipack.scenarios import run
from multipack.scenarios.report.page import page, plot
from multipack.scenarios.report.panel import stacked
from multipack.scenarios.report.run import panels_over_time
from tests.support.browser import Browser

SHOWN = ("Link voltage", "Pack currents", "Module states")

result = run("two-packs")
panels = [panel for panel in panels_over_time(result._data) if panel.title in SHOWN]
figure = stacked(panels, (0.0, result.summary["duration_s"])).update_layout(margin_t=0)
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "page.html").write_text(page("", [plot(figure)]), encoding="utf-8")
    browser = Browser(Path(folder, "profile"))
    try:
        browser.open(Path(folder, "page.html"), width=940)
        browser.evaluate("document.querySelector('.modebar').remove()")
        box = browser.evaluate("document.querySelector('.plot').getBoundingClientRect().toJSON()")
        image = Image.open(io.BytesIO(browser.screenshot()))
    finally:
        browser.close()
image = image.crop((box["left"], box["top"] + 24, box["right"], box["bottom"]))
image.quantize(128, Image.Quantize.MAXCOVERAGE).save(Path(__file__).with_suffix(".png"), optimize=True)
