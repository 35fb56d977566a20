"""Fills the templates, in which every value is escaped. Jinja2 is imported only when a page is made."""

import base64
import functools
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

from dpwatch.names import label, printable
from dpwatch.report import wording

if TYPE_CHECKING:
    import jinja2

_FOLDER = Path(__file__).with_name("templates")


def render(template: str, **values: object) -> str:
    """A template that extends base.html makes a page that loads nothing."""
    return _environment().get_template(template).render(values)


@functools.cache
def _environment() -> "jinja2.Environment":
    import jinja2

    made = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    script = (_FOLDER / "refresh.js").read_text("utf-8")
    made.globals.update(script=script, script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    made.filters.update(label=label, moment=wording.moment, short=wording.short, tag=wording.tag, number="{:,}".format)
    return made
