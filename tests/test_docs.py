"""The examples run, and so do the code and commands in the README and the docs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

mpl.use("agg")


def blocks(page):
    return re.findall(r"```(python|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:The best rows depend on a fit:cvxbmal.StudyWarning")
def test_a_pages_commands_print_what_it_shows(run, capsys, page):
    exec(blocks(ROOT / "docs" / "tutorial.md")[0][1], {})  # which writes patients.csv
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            capsys.readouterr()
        else:
            command, shown = text.split("\n", 1)
            printed = run(*shlex.split(command)[2:]).out
            assert re.sub(r"\d+%", "", shown) in re.sub(r"\d+%", "", printed)  # last digits vary with the BLAS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.MULTILINE)
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)], path


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["cvxpy_first_problem.py"], "0 failed"),
        (["geometry.py"], "Wrote geometry.png"),
        (["politeness.py", "politeness.csv"], "labels are worth about"),
        (["two_phase.py", "nhanes-gout.csv"], "labels are worth about"),
        (["sensor_placement.py"], "total variance 1.5: optimal"),
        (["smallest_ellipsoid.py"], "optimal: area"),
        (["soil_spectra.py", "soil-spectra.csv.gz", "1"], "criterion I"),
        (["quotas_and_budget.py"], "'island': 50"),
        (["paper_studies.py", "wine", "winequality-white.csv", "--quick"], "Wrote wine-real.png"),
        (["paper_studies.py", "nhanes", "nhanes-gout.csv", "--quick", "--simulate"], "Wrote nhanes-simulated.png"),
    ],
)
@pytest.mark.filterwarnings("ignore:The best rows depend on a fit:cvxbmal.StudyWarning")
def test_examples(arguments, expected, data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(data(word)) if ".csv" in word else word for word in arguments])
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / arguments[0]), run_name="__main__")
    plt.close("all")
    assert expected in capsys.readouterr().out
