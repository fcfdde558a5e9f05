"""Opens reports in headless Chromium, sorts their tables, and fails on any console error.

With a directory as its argument, it leaves the pages and their screenshots there.
"""

import math
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from playwright.sync_api import sync_playwright

from pyomo_blackbox import Choice, ExternalBlackBox

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
MARKUP = "</script><!--<img src=x onerror=console.error(1)> $\\frac$ &amp; \"'"
CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"


def reactor(T, tau, packing):
    if T > 400:
        raise RuntimeError(f"{MARKUP} No convergence at {T:.2f} K")
    k = math.exp(12 - 4800 / T) * (1.2 if packing == "rings" else 1)
    conversion = k * tau / (1 + k * tau)
    return (math.nan if tau > 27 else conversion), T + 50 * conversion


def plant():
    m = pyo.ConcreteModel()
    m.T, m.tau = pyo.Var(bounds=(300, 420)), pyo.Var(bounds=(1, 30))
    m.packing = Choice(options=["rings", MARKUP])
    m.reactor = ExternalBlackBox(
        function=reactor, inputs=[m.T, m.tau, m.packing], outputs=["conversion", MARKUP]
    )
    m.safe = pyo.Constraint(expr=m.reactor.outputs[MARKUP] <= 385)
    m.profit = pyo.Objective(expr=100 * m.reactor.outputs["conversion"] - m.tau, sense=pyo.maximize)
    return m


def noisy_ripples():
    rng = np.random.default_rng(0)

    def ripples(x):
        if x[0] + x[1] > 7:
            raise RuntimeError(f"No convergence at a load of {x[0] + x[1]:.6f}")
        return np.sum(x**2 - 10 * np.cos(2 * np.pi * x)) + 20 * rng.standard_normal()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(25), bounds=(-5, 5))
    m.box = ExternalBlackBox(function=ripples, inputs=m.x, noisy=True)
    m.cost = pyo.Objective(expr=m.box.output)
    return m


def column(page, title):
    titles = page.locator("#calls th").all_text_contents()
    rows = page.eval_on_selector_all("#calls tbody tr", CELLS)
    return [row[titles.index(title)] for row in rows]


def click(page, title):
    page.get_by_role("button", name=title, exact=True).click()


def check_sorting(page, history):
    """Failed points have no objective, and come last in both directions."""
    failed = [r.index for r in history if r.objective is None]
    assert failed
    for sign in (1, -1):
        click(page, "objective")
        ranked = sorted((sign * r.objective, r.index) for r in history if r.objective is not None)
        expected = [index for _, index in ranked] + failed
        shown = list(map(int, column(page, "index")))
        assert len(shown) >= min(len(history), 100) and shown == expected[: len(shown)]
        assert column(page, "objective")[0] == f"{sign * ranked[0][0]:.7g}"
    return expected


def check_small_run(page, path):
    found = pyo.SolverFactory("pbnb").solve(plant(), max_evals=30, refine=False).blackbox
    found.to_html(path)
    page.goto(path.as_uri())
    assert column(page, "packing") == [record.inputs["packing"] for record in found.history]
    assert column(page, "error") == [record.error for record in found.history]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 2
    check_sorting(page, found.history)
    click(page, "status")
    assert column(page, "status") == sorted(column(page, "status"))


def check_long_run(page, path):
    solver = pyo.SolverFactory("pbnb")
    found = solver.solve(noisy_ripples(), max_evals=20_000, refine=False, report=path).blackbox
    assert len(found.history) > 19_900 and path.stat().st_size < 5e6
    page.goto(path.as_uri())
    expected = check_sorting(page, found.history)
    click(page, "Last")
    assert int(column(page, "index")[-1]) == expected[-1]
    start = time.perf_counter()
    page.evaluate("document.querySelectorAll('#calls th')[5].click(); document.body.offsetHeight")
    seconds = time.perf_counter() - start
    print(
        f"{len(found.history)} calls: {path.stat().st_size / 1e6:.1f} MB, sorted in {seconds:.2f} s"
    )


def check_reloading(page, path):
    """The page shows the study's end by itself, as the reader left it, and then stays."""
    places = "[scrollY > 0, document.querySelector('#calls').getBoundingClientRect().top]"

    def answer(count):
        for _ in range(count):
            [request] = study.ask()
            study.tell(request, reactor(min(request.args[0], 400), *request.args[1:]))

    with pyo.SolverFactory("pbnb").study(plant(), refine=False, report=path) as study:
        answer(30)
        page.goto(path.as_uri())
        page.get_by_text("1 to 30 of 30").wait_for()
        click(page, "tau")
        click(page, "tau")
        page.evaluate("scrollTo(0, 1e4); document.querySelector('.tall').scrollTop = 100")
        before = page.evaluate(places)
        answer(2)
    page.get_by_text("Paused", exact=True).wait_for()
    page.wait_for_load_state()
    shown = list(map(float, column(page, "tau")))
    assert len(shown) == 32 and shown == sorted(shown, reverse=True)
    assert before[0] and np.allclose(page.evaluate(places), before, atol=2)
    assert page.evaluate("document.querySelector('.tall').scrollTop") == 100
    assert "location.reload" not in page.content()


def main(directory, takes_screenshots):
    chromium = shutil.which("chromium") or sys.exit("This check needs chromium on the PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        for check in (check_small_run, check_long_run, check_reloading):
            page, errors, requests = browser.new_page(), [], []
            page.on("console", lambda message, errors=errors: errors.append(message.text))
            page.on("pageerror", lambda error, errors=errors: errors.append(str(error)))
            page.on("request", lambda request, requests=requests: requests.append(request.url))
            path = directory / f"{check.__name__.removeprefix('check_')}.html"
            check(page, path)
            assert not errors, errors
            assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}
            if takes_screenshots:
                page.screenshot(path=path.with_suffix(".png"), full_page=True)
            page.close()
        browser.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve(), bool(sys.argv[1:]))
