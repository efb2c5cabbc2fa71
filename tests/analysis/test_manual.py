"""The examples of the manual page run in order, and its pictures show what they say."""

import re
from pathlib import Path

import matplotlib.pyplot as plt


def test_analysis_page():
    plt.switch_backend("agg")
    plt.close("all")
    page = (Path(__file__).parents[2] / "docs" / "analysis.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    titles = [plt.figure(number).axes[0].get_title("left") for number in plt.get_fignums()]
    plt.close("all")
    assert titles[:2] == ["Right singular functions", "Picard condition holds"]
