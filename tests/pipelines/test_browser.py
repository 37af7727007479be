"""The report, Kedro-Viz and MLflow in headless Chromium, which may reach only loopback.

Set MTC_SCREENSHOTS to a folder to keep a picture of each.
"""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import mtc
from mtc.report.recovery import page_of
from mtc.sources.simulated.example import example

pytestmark = pytest.mark.browser
HOST = "127.0.0.1"
METHODS = ["auto", "mtc", "cpc-als", "raking"]


@pytest.fixture(scope="module")
def finished(new_project):
    project = new_project()
    project.configure({"methods": METHODS})
    project.run()
    return project


@pytest.fixture
def page():
    from playwright.sync_api import expect, sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    with sync_playwright() as playwright:
        only_loopback = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}"
        browser = playwright.chromium.launch(executable_path=chromium, args=[only_loopback])
        expect.set_options(timeout=60_000)
        yield browser.new_page(viewport={"width": 1440, "height": 900})
        browser.close()


@pytest.fixture
def expect():
    from playwright.sync_api import expect

    return expect


def keep(page, name):
    if folder := os.environ.get("MTC_SCREENSHOTS"):
        page.wait_for_timeout(2000)  # for animations
        page.screenshot(path=Path(folder, f"{name}.png"))


@contextlib.contextmanager
def serving(project, *command):
    """Runs `python -m COMMAND PORT` until it listens. Gives the port and the process."""
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as client:
            return client.connect_ex((HOST, port)) == 0

    with subprocess.Popen(
        [sys.executable, "-m", *command, str(port)],
        cwd=project.folder,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            project.wait(process, listening)
            yield port, process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_the_report_opens_offline_and_fits_a_phone(finished, page, expect):
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.context.set_offline(True)
    page.set_viewport_size({"width": 1120, "height": 1250})
    page.goto(finished.versions("completion.html")[0].as_uri())
    expect(page.get_by_role("heading", level=1)).to_contain_text("simulated data")
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 5
    assert min(widths) > 500
    assert len([url for url in requests if not url.startswith("data:")]) == 1
    assert not complaints
    keep(page, "report")
    page.get_by_role("link", name="Forecast").click()
    expect(page.get_by_role("heading", name="Forecast")).to_be_in_viewport()
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_recovery_page_draws_japanese_labels_and_fits_a_phone(tmp_path, page, expect):
    result = mtc.complete(example().replace("Elm", "東京都"))
    (tmp_path / "page.html").write_text(page_of(result, "cases"), encoding="utf-8")
    page.goto((tmp_path / "page.html").as_uri())
    assert page.evaluate("document.images[0].naturalWidth") > 500
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.goto(page.evaluate("document.images[0].src"))
    expect(page.get_by_text("東京都")).to_be_visible()


def opened(page, result, folder):
    """Offline. Gives the requests, dialogs and complaints that follow, as they come."""
    events = []
    page.on(
        "request", lambda request: request.url.startswith("data:") or events.append(request.url)
    )
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(error.message))
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.context.set_offline(True)
    (path := folder / "page.html").write_text(page_of(result, "cases.csv"), encoding="utf-8")
    page.goto(path.as_uri())
    assert events.pop(0) == path.as_uri()
    return events


def test_the_filled_table_is_filtered_offline(tmp_path, page, expect):
    events = opened(page, mtc.fill(example().replace("Hazel", "Hâzel Wood")), tmp_path)
    labels, words = page.locator("#filled tbody th:visible"), page.get_by_label("Filter by label")
    expect(page.locator("#filled td.estimated")).to_have_count(11)
    expect(labels).to_have_count(7)
    keep(page, "filled")
    words.fill("wood HAZ")
    expect(labels).to_have_text(["Hâzel Wood"])
    expect(page.locator("#matches")).to_have_text("1 of the 7 rows on this page")
    words.fill("ir")
    expect(labels).to_have_text(["Birch", "Fir"])
    page.get_by_label("only rows with a filled figure").check()
    expect(labels).to_have_text(["Fir"])
    words.fill("(.*")
    expect(labels).to_have_count(0)
    assert not events


def test_markup_in_a_table_stays_text(tmp_path, page, expect):
    labels = {
        "Elm": "<img src=x onerror=alert(1)>",
        "Fir": "</table></script><script>alert(2)</script>",
        "Hazel": '" onmouseover="alert(3)" {{ 7 * 7 }}',
    }
    table = example().replace(labels).rename(columns={"county": "<i>county", "cases": "<u>cases"})
    title = "<style>body { display: none }</style>\n"
    (path := tmp_path / "<b>cases.csv").write_text(title + table.to_csv(index=False))
    events = opened(page, mtc.fill(path, value="<u>cases"), tmp_path)
    for label in labels.values():
        for part in (".sheet", ".tree", "#filled"):
            (shown := page.locator(part).get_by_text(label, exact=True).first).hover()
            expect(shown).to_be_visible()
    expect(page.locator(".sheet")).to_contain_text(title.strip())
    assert page.locator("i, u, body style, [onerror], [onmouseover]").count() == 0
    assert page.locator("script").count() == 1
    assert not events


def test_kedro_viz_shows_layers_namespaces_and_previews(finished, page, expect):
    command = "kedro", "viz", "run", "--include-hooks", "--no-browser", "--host", HOST, "--port"
    with serving(finished, *command) as (port, _):
        page.goto(f"http://{HOST}:{port}/")
        page.locator(".feature-hints__close").click()
        layers = page.locator(".pipeline-layer-name")
        expect(layers.first).to_have_text("raw")
        expect(layers.last).to_have_text("reporting")
        expect(page.get_by_text("is here!")).to_have_count(0)
        tree, details = page.locator(".pipeline-sidebar"), page.locator(".pipeline-metadata")

        def show(name):
            page.get_by_placeholder("Search").fill(name)
            tree.get_by_role("button", name=name, exact=True).click()

        show("truth")
        expect(details).to_contain_text("density")
        show("results")
        expect(details.locator("table")).to_contain_text("raking")
        page.get_by_placeholder("Search").fill("")
        keep(page, "viz")
        page.goto(
            f"http://{HOST}:{port}/?expandAllPipelines=true"
        )  # figures are inside `reporting`
        show("ranking_figure")
        expect(details.locator("img")).to_be_visible()
        graph = page.request.get(f"http://{HOST}:{port}/api/main").json()
        assert {f"fitting.{method}" for method in METHODS} < set(graph["modular_pipelines"])


def test_mlflow_compares_runs_from_the_link_that_it_prints(finished, page, expect):
    with serving(finished, "mtc.dashboard") as (_, process):
        process.stdout.readline()
        page.goto(link := process.stdout.readline().split()[1])
        expect(page.locator(".ag-header-cell", has_text="pof_hidden")).to_be_visible()
        page.get_by_role("button", name="Close", exact=True).last.click()  # the assistant
        keep(page, "mlflow-runs")
        page.locator(".ag-header-select-all input").first.click()
        page.get_by_role("button", name="Compare", exact=True).click()
        expect(page.get_by_text(f"Comparing {len(METHODS)} Runs").first).to_be_visible()
        metrics = page.locator('a[href*="/metric?"]')
        for metric in ("fit_seconds", "peak_memory_mb", "pof"):  # in the order of the page
            wanted = page.get_by_role("link", name=re.compile(f"^{metric}$"))
            # MLflow draws only the rows that are nearly in view.
            while (last := metrics.last.inner_text()) < metric:
                metrics.last.scroll_into_view_if_needed()
                expect(metrics.last).not_to_have_text(last)
            expect(wanted).to_have_count(1)
        keep(page, "mlflow-compare")
        page.goto(f"{link}&compareRunsMode=CHART")
        page.get_by_placeholder("Search metric charts").fill("^pof|fit_seconds")
        expect(page.locator(".js-plotly-plot .scatterlayer .js-line").first).to_be_attached()
        keep(page, "mlflow")
