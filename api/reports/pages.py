"""HTML from the templates beside this file. Every value is escaped, and a page may load nothing from elsewhere."""

import base64
import hashlib
from typing import Any

import jinja2

from upsweep.reports.drawing import MARK

_SLIDER = """
const slider = document.getElementById("step"), frames = document.querySelectorAll(".frame");
if (slider) {
  slider.addEventListener("input", () => {
    frames.forEach((frame, index) => { frame.hidden = index != slider.value; });
    document.getElementById("when").textContent = frames[slider.value].dataset.label;
  });
}
"""


def rendered(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("upsweep.reports", "."), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters["png"] = lambda content: f"data:image/png;base64,{base64.b64encode(content).decode()}"
    digest = base64.b64encode(hashlib.sha256(_SLIDER.encode()).digest()).decode()
    return environment.get_template(template).render(mark=MARK, script=_SLIDER, script_digest=digest, **values)
