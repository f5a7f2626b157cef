"""One HTML page that needs no other file and runs no script. Whatever comes from a table is escaped."""

import importlib
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from cvxbmal import __version__
from cvxbmal.core.errors import InputError
from cvxbmal.tables.batches.output import write_whole

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d252c; background: white; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem } img { max-width: 100% }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .3rem 1rem }
dt { font-weight: 600 } dd, figure { margin: 0 } figcaption { font-weight: 600; font-size: .9rem }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(13rem, 1fr)); gap: 1rem }
.wide { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #dde2e6 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.warning { border-left: 4px solid #b3401f; padding-left: .8rem } .wide + .wide { margin-top: 1.2rem }
.chosen { color: #b3401f } .pool, footer { color: #5c6872 } footer { margin-top: 2rem; font-size: .85rem }
"""


def write_report(path: Path, module: str, arguments: tuple[Any, ...], force: bool, consolation: str) -> None:
    """Write the `page` of a module, which is loaded only now, since matplotlib is slow to import."""
    try:
        page = importlib.import_module(f"cvxbmal.cli.{module}").page(*arguments)
        write_whole(path, page.encode(errors="replace"), force)
    except Exception as error:  # whatever a drawing library raises, the rest is safe and the user is told so
        raise InputError(
            f"No report was written: {str(error).partition(chr(10))[0].rstrip('.')}. {consolation}"
        ) from None


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        f"""style-src 'unsafe-inline'"><title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"""
        + "\n".join([f"<h1>{escape(title)}</h1>", *parts])
        + f"\n<footer>Made by cvxbmal {__version__}.</footer>\n</body></html>\n"
    )


def facts(lines: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(label)}</dt><dd>{escape(text)}</dd>' for label, text in lines)}</dl>"


def html_table(frame: pd.DataFrame) -> str:
    def line(cells: Iterable[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(cells, "td") for cells in frame.itertuples(index=False))
    return f'<div class="wide"><table>{line(frame.columns, "th")}{body}</table></div>'
