"""The manual agrees with the code."""

import re

import pytest
from helpers import EVERYTHING, ROOT

from docs.tools import reference, timings
from docs.tools.examples import DOCS, PAGES, pictures
from scanner.job.reading import JOB_KEYS, read_job
from scanner.measures import MEASURES
from scanner.measures.base import Context
from scanner.model.equations import MODEL_KEYS

JOBS_PAGE = (DOCS / "reference" / "jobs.md").read_text("utf-8")


def test_generated_parts_are_current():
    stale = [page.name for page in PAGES if reference.current(page) != page.read_text("utf-8")]
    assert stale == [], "run: make docs"


def test_every_measure_has_its_fields_listed():
    listed = re.findall(r"begin fields (\w+)", (DOCS / "reference/fields.md").read_text("utf-8"))
    assert sorted(listed) == sorted(MEASURES)


def documented(table):
    """Each key of a job's table, with the other cells of its row."""
    text = re.search(rf"^\| `\[{table}\]` .*\n(\|.*\n)+", JOBS_PAGE, re.MULTILINE)
    rows = [line.split("|")[1:-1] for line in text[0].splitlines()[2:]] if text else []
    return {key: rest for first, *rest in rows for key in re.findall(r"`(\w+)`", first)}


def test_every_job_key_is_listed(monkeypatch):
    accepted, read_table = {"model": {*MODEL_KEYS, "base"}}, Context.table

    def recording(self, measure, keys=()):
        if keys is not None:
            accepted[measure] = set(keys)
        return read_table(self, measure, keys)

    monkeypatch.setattr(Context, "table", recording)
    apart, given = ("basins", "synchrony", "steady", "quantities"), {"itinerary": {"of": "x > 0"}}
    read_job({"model": "lorenz", "axes": {"r": [3]}, "measure": "steady"}, {})
    read_job(EVERYTHING | {"measure": [name for name in MEASURES if name not in apart]}, given)
    read_job({"model": "logistic-ring", "axes": {"r": [3]}, "measure": "synchrony"}, {})
    assert {table: set(documented(table)) for table in accepted} == accepted
    assert [key for key in JOB_KEYS if not re.search(rf"`\[?{key}\]?`", JOBS_PAGE)] == []


@pytest.mark.parametrize(("model", "axis", "column"), [("henon", "a", 0), ("rossler", "a", 1)])
def test_the_listed_defaults_are_the_code_s(model, axis, column):
    measures = ["coexistence", "trajectory", "bands", "complexity", "peaks"]
    job = read_job({"model": model, "axes": {axis: [0.2]}, "measure": measures}, {}).describe()
    for table in job.keys() & {"orbit", "flow", *measures}:
        for key, value in job[table].items():
            cells = documented(table)[key]
            has_own = len(cells) == 3 and cells[column].strip()
            if type(value) in (int, float):
                assert float(cells[column if has_own else 0]) == value, key


def test_what_the_methods_paragraph_cites_is_in_the_bibliography():
    bibliography = (DOCS / "bibliography.md").read_text("utf-8")
    sources = [path.read_text("utf-8") for path in (ROOT / "scanner").rglob("*.py")]
    sentences = [re.findall(r'^ +f?".*', text, re.MULTILINE) for text in sources]
    lines = [line for found in sentences for line in found if '"""' not in line]
    cited = set(re.findall(r"doi:(10\.[^\s;]*[\dA-Z])", "\n".join(lines)))
    assert len(cited) >= 8 and [doi for doi in cited if f"[doi:{doi}]" not in bibliography] == []


def test_pictures_are_all_shown_and_small():
    stored = {path.name: path.stat().st_size for path in (DOCS / "pictures").iterdir()}
    assert set(stored) == {name for page in PAGES for name in pictures(page)}
    assert max(stored.values()) < 200_000 and sum(stored.values()) < 3_000_000


def test_the_charts_of_speed_can_be_drawn_from_their_tables(tmp_path):
    timings.draw()
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == set(pictures(DOCS / "performance.md"))


def test_the_readme_s_links():
    """Sphinx checks those of the other pages."""
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)", PAGES[0].read_text("utf-8")):
        assert (ROOT / path).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
