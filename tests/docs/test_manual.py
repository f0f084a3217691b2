"""The manual is complete, and its links work as plain files. MkDocs checks those of the site."""

import re

import windtune
import windtune.objectives
import windtune.sampler
from tests.support.manual import PAGES, ROOT
from windtune.data.config import DataConfig
from windtune.io.options import WeatherConfig
from windtune.models.networks.base import COMMON_SPACE
from windtune.objectives.metrics import METRICS
from windtune.objectives.task import ForecasterConfig, ModelConfig, TrainingConfig
from windtune.service.experiments.search_config import SearchConfig
from windtune.service.studies.views import VIEWS


def text_of(*pages):
    return "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text().lower())
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            assert not anchor or anchor in anchors_of(target), (page, anchor)


def test_the_pages_that_the_source_names_exist():
    for script in (*(ROOT / "windtune").rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")):
        for page in re.findall(r"docs/[\w/-]+\.md", script.read_text()):
            assert (ROOT / page).exists(), (script, page)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: .*\.(\w+)$", text_of("reference/python", "reference/samplers"))
    public = {*windtune.__all__, *windtune.sampler.__all__, *windtune.objectives.__all__}
    assert sorted(listed) == sorted(public)


def test_the_reference_has_every_key_metric_and_view():
    tables = DataConfig, WeatherConfig, ModelConfig, TrainingConfig, ForecasterConfig, SearchConfig
    keys = text_of("reference/experiment", "reference/reading").replace("-", "_")
    named = re.findall(r"(?m)(?:^|`_*|\.)(\w+)(?: =|`)", keys)
    assert {key for table in tables for key in table.model_fields} <= set(named)
    named = re.findall(r"`(?:windtune_)?(\w+)`", text_of("reference/models", "reference/results"))
    assert {*COMMON_SPACE, *METRICS, *VIEWS} <= set(named)


def test_the_readmes_headline_figures_are_those_of_the_benchmarks():
    figure = r"\d+\.\d+(?:%| times)?"
    headlines = (ROOT / "README.md").read_text().split("## How well it works")[1].split("\n## ")[0]
    quoted = set(re.findall(figure, headlines))
    assert quoted
    assert quoted <= set(re.findall(figure, text_of("benchmarks")))
