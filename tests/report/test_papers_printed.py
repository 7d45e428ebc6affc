"""Certificates and labels in a real browser: their pages, and their QR codes as a scanner sees them."""

import io
import re

import pytest
import zxingcpp
from PIL import Image
from report_papers import built, firm, full_pack, fullest_lot, lot
from report_runs import graded_modules

from battgrade.report.certificates.pack import PapersSettings, write_pack_papers

IDS = ["007", "=1+1", "<b>", "모듈 7", "電池", "Prüf-1", "</article>&amp;", "230UK1148K001234-" * 3]
SPILLS = """boxes => boxes.filter(box => {
    const outer = box.getBoundingClientRect(), inner = box.lastElementChild.getBoundingClientRect();
    return inner.bottom > outer.bottom + 1 || inner.right > outer.right + 1;
}).length"""


def pages(page, **options):
    return len(re.findall(rb"/Type /Page\b", page.pdf(**options)))


def scanned(page, selector):
    whole = Image.open(io.BytesIO(page.screenshot(full_page=True)))
    boxes = page.eval_on_selector_all(
        selector, "all => all.map(each => each.getBoundingClientRect().toJSON())"
    )
    shots = (whole.crop((box["left"], box["top"], box["right"], box["bottom"])) for box in boxes)
    return [code.text for shot in shots for code in zxingcpp.read_barcodes(shot)]


@pytest.mark.parametrize("kind", ["modules", "packs"])
def test_every_code_reads_as_its_id_and_every_id_stays_text(tmp_path, open_page, kind):
    papers = firm(tmp_path) | {"sheet": {"rows": 2}}
    if kind == "modules":
        rows = [row | {"module_id": name} for row, name in zip(graded_modules(len(IDS)), IDS, strict=True)]
        lot(tmp_path, rows, papers)
    else:
        write_pack_papers(tmp_path, [built(name, 2, 1) for name in IDS], PapersSettings.parse(papers))
    with open_page(tmp_path / "certificates.html") as page:
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 800, "height": 1000})
        assert page.locator(".identity b").all_inner_texts() == scanned(page, ".identity") == IDS
        assert page.locator(".firm b").first.inner_text() == papers["firm"]
        logo = Image.open(io.BytesIO(page.locator(".logo").last.screenshot())).convert("RGB")
        assert logo.getpixel((20, 20)) == (0xD0, 0x1F, 0x8F)
        assert pages(page, format="A4") == len(IDS)
        for file, count in (("labels.html", 2), ("labels_roll.html", len(IDS))):
            page.goto((tmp_path / file).as_uri())
            assert page.locator(".label b").all_inner_texts() == scanned(page, ".label") == IDS
            assert page.eval_on_selector_all(".label", SPILLS) == 0
            assert pages(page, prefer_css_page_size=True) == count


def test_the_fullest_certificates_print_on_one_page(tmp_path, open_page):
    with open_page(next((fullest_lot(tmp_path) / "certificates").iterdir())) as page:
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 703, "height": 1031})  # A4, less its margins
        assert "Two-tier at 85 % SOC" in page.inner_text(".facts")
        assert page.locator(".plots svg").last.bounding_box()["height"] > 60
        assert page.eval_on_selector_all("article", SPILLS) == 0
        assert [pages(page, format=paper) for paper in ("A4", "Letter")] == [1, 1]

        packs = [full_pack(f"P{series}", series, 2) for series in (14, 18, 25, 50)]
        settings = PapersSettings.parse(firm(tmp_path) | {"manifest_columns": ["donor"]})
        write_pack_papers(tmp_path / "packs", packs, settings)
        page.goto((tmp_path / "packs" / "certificates.html").as_uri())
        assert page.eval_on_selector_all(".modules", SPILLS) == 0
        assert [pages(page, format=paper) for paper in ("A4", "Letter")] == [4, 4]
