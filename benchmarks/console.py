"""A 10,000-point run with a page open: how soon the page answers, and the server's memory.

Needs Linux, Chromium and the extras `console` and `browser`.
"""

import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import gonio
from gonio.evaluation.live import LiveEvaluator

from helpers.browsing import ConsolePage, chromium, form, serving

GEOMETRIES, WAVELENGTHS = "hemisphere(theta_i=45, n=100)", "402 to 699 step 3"
POINTS, PARTS = 10_000, 10
# From a click on a row to that row marked by the server, and painted.
CLICK_MS = """async () => {
  const row = document.querySelector('.points tbody tr:not(.chosen):last-child')
    ?? document.querySelector('.points tbody tr:not(.chosen)');
  const [point, began] = [row.cells[0].innerText.trim(), performance.now()];
  row.click();
  while (!document.querySelector('.budget-panel').innerText.includes(`Point ${point}:`))
    await new Promise(requestAnimationFrame);
  return performance.now() - began;
}"""
# As the stop button's request: the server's loop answers it alone, here that it names no run.
REQUEST_MS = """async () => {
  const began = performance.now();
  await fetch('/download');
  return performance.now() - began;
}"""


def resident_mb(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1000


def results_mb(run):
    """What any front end keeps of this run: each block's mean, and the latest results."""
    live = LiveEvaluator(gonio.check(run.scan, run.bench).context)
    tracemalloc.start()
    for block in run.blocks():
        live.add(block)
    for _ in range(2):  # the last results are kept until the next are there
        live.latest = live.so_far()
    return [size / 1e6 for size in tracemalloc.get_traced_memory()]


def respond(console):
    clicked = console.page.evaluate(CLICK_MS)
    console.page.evaluate("document.querySelector('.budget-panel button').click()")
    return clicked, console.page.evaluate(REQUEST_MS)


def report(label, times, console, served):
    clicks, requests = zip(*times, strict=True)
    nodes = console.page.evaluate("document.querySelectorAll('*').length")
    print(
        f"{label:>12} {statistics.median(clicks):7.0f} {max(clicks):7.0f} "
        f"{statistics.median(requests):9.0f} {max(requests):7.0f} "
        f"{resident_mb(served.process):10.0f} {nodes:9}",
        flush=True,
    )


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder), "--speedup", "inf") as served,
        chromium() as browser,
    ):
        console = ConsolePage(
            browser.new_context(viewport={"width": 1366, "height": 768}), served.url
        )
        console.fill(form(geometries=GEOMETRIES, wavelengths=WAVELENGTHS) | {"Readings": "5"})
        console.choose("Polarization", "s")
        console.shown(".summary").filter(has_text=f"{POINTS:,} points;").wait_for()
        console.button("Start").click()
        console.shown(".points tbody tr").nth(2).wait_for()
        print("                click / ms     request / ms")
        print("      points  median   worst    median   worst  server MB  elements")
        part, times = 1, []
        while console.state.inner_text() == "Running":
            times.append(respond(console))
            count = int(console.shown(".count").inner_text().split()[0].replace(",", ""))
            if count >= part * POINTS / PARTS:
                report(f"{count:,}", times, console, served)
                part, times = count * PARTS // POINTS + 1, []
            time.sleep(1)
        if times:
            report("to the end", times, console, served)
        report("idle", [respond(console) for _ in range(10)], console, served)
        (path,) = Path(folder).glob("*.h5")
        run = gonio.open_run(path)
        assert run.complete and len(run) == POINTS
        print(
            "the results alone: {:.0f} MB held, {:.0f} MB while evaluated".format(*results_mb(run))
        )


if __name__ == "__main__":
    main()
