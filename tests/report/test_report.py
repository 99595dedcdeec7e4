"""The report in a real browser."""

import os
import shutil
from pathlib import Path

import pytest
from helpers import heat, oscillator
from playwright.sync_api import sync_playwright

import mfsindy

FIGURES = ["Data against fit", "Derivatives", "Residuals", "Simulation against data", "Training curves"]
HOSTILE = "x (<img src=x onerror=alert(1)> $\\bad{$)"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-background-networking", "--disable-component-update"]
        )


@pytest.mark.parametrize("kind", ["ode", "pde", "multi-fidelity"])
def test_the_report_shows_everything_from_one_file(browser, kind, pde_result):
    if kind == "ode":
        oscillator().rename(columns={"x": HOSTILE}).to_csv("<b>run.csv", index=False)
        result = mfsindy.discover("<b>run.csv")
    elif kind == "pde":
        result = pde_result
    else:
        result = mfsindy.discover(heat()[::3], low=heat(seed=1), degree=1, derivatives=2)
    result.report("report.html")
    page, events, address = browser.new_page(), [], Path("report.html").resolve().as_uri()
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.goto(address)

    drawn = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth > 0 ? i.alt : null)")
    levels = ["Fidelity levels"] if kind == "multi-fidelity" else []
    lacking = ["What the law may lack"] if kind == "ode" else []
    assert drawn == FIGURES[:3] + lacking + FIGURES[3:4] + levels + FIGURES[4:]
    assert page.locator(".probability").inner_text() in str(result)
    assert page.locator(".findings code").all_inner_texts() == [x["code"] for x in result.findings]
    assert page.locator(".equation").all_text_contents() == [str(e) for e in result.equations]
    assert page.locator(".formula").count() == len(result.equations)
    assert page.locator(".verdict").inner_text() == f"{result.verdict}. {result.reason}"
    assert "Runners-up" in page.locator("h2").all_inner_texts()
    assert ("Fidelity level 0" in page.locator("h2").all_inner_texts()) == (kind == "multi-fidelity")
    assert events == [address]
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if kind == "ode":
        assert HOSTILE[3:-1] in page.inner_text("body")
        assert page.locator("b").count() == 0


def test_equations_are_typeset_and_rounded_to_their_errors(browser, enzyme_result):
    enzyme_result.report("report.html")
    page = browser.new_page()
    page.goto(Path("report.html").resolve().as_uri())
    above, below = (part.bounding_box() for part in page.locator(".formula mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]
    value, error = page.locator(".formula mn").all_text_contents()[:2]
    term = enzyme_result.equations[0].terms[0]
    assert (len(value), len(error.lstrip("0."))) == (len(error), 2)
    assert [float(value), float(error)] == pytest.approx([-term.coefficient, term.std_error], rel=0.05)
    assert "Parameters" in page.locator("h2").all_inner_texts()
