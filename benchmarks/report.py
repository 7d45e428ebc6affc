"""The report on 5,000 made-up modules: its size, the time to open it, and the time and memory to write it.

Each module has a discharge curve and a spectrum. The baselines are a lot of 500, and a page with one empty plot.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from battgrade.report.pages import Section, figure, write_plots

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from report_runs import graded_modules, write_run

MARKUP = "<img src=x>"
# The peak comes from Linux's /proc, since getrusage would count the parent's too.
WRITE = """
import pathlib, sys, time
from battgrade.report.batch import write_report
write_report(pathlib.Path(sys.argv[1]))
print(time.process_time(), pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


def make_lot(folder: Path, count: int) -> Path:
    rows = graded_modules(count)
    rows[0]["module_id"] = MARKUP
    return write_run(folder, rows, points=70)


def write(folder: Path) -> tuple[float, float, float]:
    """Seconds on the clock and of CPU, and peak megabytes, in a process of its own."""
    start = time.perf_counter()
    cpu_s, peak_kb = subprocess.check_output([sys.executable, "-c", WRITE, str(folder)]).split()
    return time.perf_counter() - start, float(cpu_s), int(peak_kb) / 1e3


def open_pages(*paths: Path) -> tuple[list[float], list[str], str]:
    """Each page's median seconds until a plot is on the screen, every problem, and the last page's text."""
    chromium = (
        os.environ.get("BATTGRADE_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    seconds: dict[Path, list[float]] = {path: [] for path in paths}
    problems: list[str] = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        for path in paths * 3:
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            page.on("console", lambda message: problems.extend([message.text] * (message.type == "error")))
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.on("request", lambda sent: problems.extend([sent.url] * sent.url.startswith("http")))
            start = time.perf_counter()
            page.goto(path.as_uri(), timeout=120_000)
            page.wait_for_function("document.querySelector('.main-svg') !== null")
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            seconds[path].append(time.perf_counter() - start)
            text = page.inner_text("main")
            page.close()
    return [statistics.median(times) for times in seconds.values()], problems, text


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (make_lot(Path(scratch, str(count)), count) for count in (500, 5000))
        (_, small_cpu_s, small_mb), (wall_s, cpu_s, mb) = write(small), write(large)
        empty = Path(scratch, "empty.html")
        write_plots(empty, "Baseline", [Section("Empty", figures=[figure([], "x", "y")])])
        (empty_s, open_s), problems, text = open_pages(empty, large / "report.html")
        size_mb = (large / "report.html").stat().st_size / 1e6
    print(f"report.html, 5,000 made-up modules: {size_mb:.1f} MB (target: under 30)")
    print(
        f"opens in {open_s:.2f} s (target: within 3), {open_s / empty_s:.1f} times a page with one empty plot"
    )
    print(f"console errors and network requests: {len(problems)} (target: 0)", *problems[:3])
    print(f"a module named {MARKUP} shows as that text: {'yes' if MARKUP in text else 'NO'}")
    print(
        f"writing all files: {wall_s:.1f} s, of CPU {cpu_s:.1f} s, {cpu_s / small_cpu_s:.1f} times 500 modules"
    )
    print(f"peak memory: {mb:.0f} MB, {mb / small_mb:.2f} times 500 modules")


if __name__ == "__main__":
    main()
