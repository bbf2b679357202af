"""``ddpgd view``, driven in headless Chromium."""

import asyncio
import io
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from cases import box, build, filter_geometry, filter_problem, problem, ticks

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.frontends.cli.program import main

pytest.importorskip("trame")
playwright = pytest.importorskip("playwright.sync_api")
imread = pytest.importorskip("matplotlib.image").imread
expect = playwright.expect
expect.set_options(timeout=30_000)

MARKUP = "<script>alert(1)</script> {{ 6 * 7 }}"
# A shell that runs tests in the background makes them deaf to Ctrl-C.
LAUNCH = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from dolfinx_ddpgd.frontends.cli.program import main; sys.exit(main())"
)


@contextmanager
def viewing(path):
    """The address of a viewer, which must end quietly at Ctrl-C."""
    command = [sys.executable, "-c", LAUNCH, "view", path, "--port", "0", "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            greeting = process.stdout.readline()
            assert greeting, process.stderr.read()
            yield greeting.split()[2]
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=20)[1], process.returncode) == ("", 130)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    k = dd.Parameter(MARKUP, 1e-4, 1e-1, scale="log")
    path = tmp_path_factory.mktemp("viewer") / "{{ 6 * 7 }}.h5"
    build(filter_problem(filter_geometry(), k), tol=1e-3).save(path)
    return path


@pytest.fixture(scope="module")
def url(saved):
    with viewing(saved) as address:
        yield address


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        # Playwright passes --no-sandbox unless it is told not to, and only root needs that.
        yield driver.chromium.launch(executable_path=program, chromium_sandbox=os.getuid() != 0)


@contextmanager
def opened(browser, url):
    """A page that must raise no error or dialogue, and ask nothing of another origin."""
    page, asked, faults = browser.new_page(viewport={"width": 1000, "height": 640}), [], []
    for event in ("request", "websocket"):
        page.on(event, lambda each: asked.append(each.url))
    for event in ("pageerror", "dialog"):
        page.on(event, lambda each: faults.append(each))
    page.on("console", lambda each: "Security Policy" in each.text and faults.append(each))
    page.goto(url)
    yield page
    own = (url, url.replace("http", "ws"), f"blob:{url}", "data:")
    assert asked and not faults and all(each.startswith(own) for each in asked)
    page.close()


def picture(page, unlike=None):
    """The picture, once it is coloured, at rest, and unlike an earlier one."""
    deadline, last = time.monotonic() + 30, np.empty(0)
    while time.monotonic() < deadline:
        expect(page.locator(".busy")).to_have_count(0)
        pixels = imread(io.BytesIO(page.locator(".picture").screenshot()))[..., :3]
        coloured = (np.ptp(pixels, axis=2) > 0.15).mean() > 0.03
        changed = unlike is None or (abs(pixels - unlike).max(axis=2) > 0.1).mean() > 0.01
        if coloured and changed and np.array_equal(pixels, last):
            return pixels
        last = pixels
    pytest.fail("The picture did not appear, or did not change.")


def test_a_slider_changes_the_picture_and_the_numbers(browser, url, saved):
    with opened(browser, url) as page:
        slider, shown = page.get_by_role("slider"), picture(page)
        for position, value in (("1", 0.1), ("0", 1e-4)):
            slider.fill(position)
            truth = dd.load(saved).solve({MARKUP: value}).outputs.values()
            expect(page.locator(".output strong")).to_have_text([f"{each:.6g}" for each in truth])
            expect(page.locator(".output .error").first).to_contain_text("e-")
            shown = picture(page, unlike=shown)
            expect(slider).to_have_value(position)
        page.get_by_label("Stretch x").select_option("2")
        shown = picture(page, unlike=shown)
        page.get_by_text("Log scale").click()
        expect(page.locator(".bar")).to_contain_text("10⁻²")
        shown = picture(page, unlike=shown)
        for label in ("Streamlines", "pressure", "subdomains"):
            page.locator("nav").get_by_text(label).click()
            shown = picture(page, unlike=shown)


def test_names_are_text_and_typed_values_are_checked(browser, url, saved):
    with opened(browser, url) as page:
        expect(page.locator(".parameter .name")).to_have_text(MARKUP)
        expect(page.locator("h1")).to_have_text(saved.name)
        value = page.get_by_role("textbox")
        value.fill("1e-2")
        value.press("Enter")
        expect(page.get_by_role("slider")).to_have_value("0.667")
        value.fill("5")
        value.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text(f"{MARKUP}' = 5 is out of range")
        expect(value).to_have_value("0.01")


def test_a_page_that_closes_before_its_answers_leaves_no_traceback(saved):
    import aiohttp
    import msgpack
    from wslink.chunking import generate_chunks

    def call(name, method, *arguments):
        message = {"wslink": "1.0", "id": name, "method": method, "args": arguments}
        return next(iter(generate_chunks(msgpack.packb(message), 0)))

    async def visit(address, calls):
        async with aiohttp.ClientSession() as session:
            page = await session.ws_connect(f"{address}ws")
            await page.send_bytes(call("system:c0:0", "wslink.hello", {"secret": "wslink-secret"}))
            assert b"clientID" in await page.receive_bytes()
            for number in range(calls):
                await page.send_bytes(call(f"rpc:c0:{number}", "trame.state.get"))

    with viewing(saved) as address, ThreadPoolExecutor(1) as thread:  # Playwright has this loop
        for calls in (200, 0):
            thread.submit(asyncio.run, visit(address, calls)).result()


def test_many_parameters_and_a_slice(browser, tmp_path):
    geometry = box(*[ticks(1, 2)] * 3, cell_type="hexahedron")
    x = ufl.SpatialCoordinate(geometry.mesh)
    source = sum(dd.Parameter(f"f_{i}", 0, 1) * x[i % 3] for i in range(12))
    heat = dd.Equations(
        geometry.region(),
        fields={"heat": ("Lagrange", 1)},
        form=lambda u, v, dx, ds: (u - source) * v * dx,
        default=dd.Natural(),
    )
    total = dd.Functional(lambda u, dx, ds: u * dx)
    build(problem(heat, total=total), tol=1e-3, condense=False).save(tmp_path / "heat.h5")
    with viewing(tmp_path / "heat.h5") as address, opened(browser, address) as page:
        names, output = page.locator(".parameter .name"), page.locator(".output strong")
        expect(output).to_have_text("3")
        page.get_by_label("Next page").click()
        expect(names).to_have_text(["f_8", "f_9", "f_10", "f_11"])
        page.get_by_label("Filter").fill("f_1*")
        expect(names).to_have_text(["f_1", "f_10", "f_11"])
        page.get_by_label("Set all 3").fill("1")
        expect(output).to_have_text("3.75")
        page.get_by_text("Randomise").click()
        expect(output).not_to_have_text("3.75")
        shown = picture(page)
        page.get_by_label("Slice").fill("1")
        expect(page.locator(".level")).to_contain_text("= 1")
        picture(page, unlike=shown)


@pytest.mark.parametrize("headers", [{"Origin": "http://other.test"}, {"Host": "other.test"}])
def test_only_its_own_page_is_answered(url, headers):
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    assert url.startswith("http://127.0.0.1:") and fetch(url).status == 200
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(urllib.request.Request(url, headers=headers))


def test_a_port_in_use_is_one_line(saved, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["view", str(saved), "--port", str(taken.getsockname()[1])]) == 1
    error = capsys.readouterr().err
    assert "--port" in error and error.count("\n") == 1
