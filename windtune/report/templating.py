"""The pages' templates. Whatever is put into one is escaped."""

from collections.abc import Callable
from typing import Any

import jinja2

from windtune.report import wording


def template(name: str, **filters: Callable[..., Any]) -> jinja2.Template:
    """A file of ``templates``, with the filters that all pages have and these."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("windtune.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "number": wording.number,
        "p": wording.p_value,
        "model": wording.model_name,
        "sampler": wording.sampler_name,
        **filters,
    }
    return environment.get_template(name)
