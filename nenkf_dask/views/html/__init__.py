"""The templates, style sheets and scripts of the report and the live page. Every text that goes in is escaped."""

from functools import cache
from importlib.resources import files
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


def blocks(name: str, /, **values: Any) -> dict[str, str]:
    """Render each block of a template by itself."""
    template = _environment().get_template(name)
    return {block: "".join(parts(template.new_context(values))) for block, parts in template.blocks.items()}


@cache
def source(name: str) -> str:
    """Return a script or a style sheet as it is written."""
    return files(__name__).joinpath(name).read_text("utf-8")
