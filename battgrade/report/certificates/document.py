"""Certificates as files: one for each, and all of them as one document to print."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from markupsafe import Markup

from battgrade.report.certificates.issue import Issue
from battgrade.report.pages import render
from battgrade.store.files import replacing, safe_name, write_text

MARK = "battgrade certificate"


@contextmanager
def certificates(folder: Path, issue: Issue) -> Iterator[Callable[[str, str], None]]:
    """Yield a function that takes an id and its page, for `certificates/` and `certificates.html`."""

    def document(title: str, page: str) -> str:
        return render("certificates.html", mark=MARK, title=title, issue=issue, page=Markup(page))

    def add(name: str, page: str) -> None:
        write_text(
            folder / "certificates" / f"{safe_name(name)}.html", document(f"{name} · certificate", page)
        )
        handle.write(page.encode(errors="backslashreplace"))

    start, closing, end = document("Certificates", "").rpartition("</body>")
    with replacing(folder / "certificates.html") as scratch, scratch.open("wb") as handle:
        handle.write(start.encode())
        yield add
        handle.write((closing + end).encode())
