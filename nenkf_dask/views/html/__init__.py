"""The templates and the style sheet that the report and the live page share. Every text that goes in is escaped."""

from functools import cache
from typing import Any

import jinja2


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__name__, "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # Jinja sorts the keys of JSON by default, and Bokeh needs them in their original order.
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def render(name: str, **values: Any) -> str:
    return _environment().get_template(name).render(**values)
