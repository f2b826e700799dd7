"""Each Markdown page is run as a notebook, so the site shows what its code prints and draws.

A block of Python is a cell, and so are the lines of a shell block that call `extremofit`. Comments
steer the rest, and leave the pages readable as plain Markdown:

- ``<!-- needs-data -->`` before a block: run it only if EXTREMOFIT_DATA names the real data.
- ``<!-- shown -->`` before a text block: its lines must be among those that the last commands
  printed. That keeps the README's output true.
- ``<!-- README -->``: the README's text.
"""

import contextlib
import io
import math
import os
import re
import shlex
import warnings
from pathlib import Path
from textwrap import fill

from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(?:<!-- (needs-data|shown) -->\n+)?```(python|sh|text)\n(.*?)```\n", re.DOTALL)
NUMBER = re.compile(r"\d+\.?\d*")
SHOWN = 16  # lines of a command's output
DATA = os.environ.get("EXTREMOFIT_DATA") and Path(os.environ["EXTREMOFIT_DATA"]).resolve()
SET_UP = (
    f"import sys; sys.path.append({str(Path(__file__).parent)!r})\nimport pages; pages.set_up()"
)


def notebook(text):
    """The notebook of a page."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    text, cells, end = text.replace("<!-- README -->", readme), [], 0
    for block in BLOCK.finditer(text):
        if block[1] == "shown":
            cells[-1].metadata["tags"] = ["remove-cell"]  # the excerpt stands for its output
        cells += [new_markdown_cell(text[end : block.start()]), *_cells(*block.groups())]
        end = block.end()
    cells.append(new_markdown_cell(text[end:]))
    if not any(cell.cell_type == "code" for cell in cells):
        return new_notebook(cells=cells, metadata={"mystnb": {"execution_mode": "off"}})
    kernel = {"name": "python3", "display_name": "Python", "language": "python"}
    return new_notebook(cells=[_hidden(SET_UP), *cells], metadata={"kernelspec": kernel})


def _cells(mark, language, code):
    as_typed = new_markdown_cell(f"```{language}\n{code}```")
    lines = code.replace("\\\n", " ").splitlines()
    commands = [line for line in lines if line.startswith("extremofit ")]
    if mark == "needs-data" and not DATA:
        return [as_typed]
    if language == "python":
        return [new_code_cell(code.rstrip())]
    if mark == "shown":
        return [as_typed, _hidden(f"pages.check_shown({lines!r}, _printed)")]
    if language == "sh" and commands:
        return [as_typed, _hidden(f"_printed = pages.run({commands!r})")]
    return [as_typed]


def _hidden(code):
    return new_code_cell(code, metadata={"tags": ["remove-input"]})


# What the hidden cells call


def set_up():
    import pandas as pd

    from extremofit._core import progress

    pd.set_option("display.expand_frame_repr", False)  # a wide table scrolls
    plain_warnings()
    progress._is_shown = lambda _: False  # a page would keep every state of a bar
    for file in DATA.iterdir() if DATA else ():
        Path(file.name).symlink_to(file)


def plain_warnings(*_):
    """Show a warning without the path of the code that gave it."""
    warnings.formatwarning = lambda message, *_, **__: fill(f"Warning: {message}", 88) + "\n"


def run(commands):
    """Run some commands, show the first lines of each one's output, and return all of it."""
    from extremofit.cli import main

    printed = []
    for command in commands:
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
            status = main(shlex.split(command, comments=True)[1:])
        if status:
            raise RuntimeError(f"{command}\n{out.getvalue()}")
        lines = out.getvalue().splitlines()
        print(f"$ {command}", *lines[:SHOWN], *["..."] * (len(lines) > SHOWN), sep="\n")
        printed += lines
    return "\n".join(printed)


def check_shown(lines, printed):
    """Each line was printed. Another machine may round a last digit the other way."""

    def alike(first, second):
        words = [NUMBER.sub("#", line).split() for line in (first, second)]
        numbers = zip(*(map(float, NUMBER.findall(line)) for line in (first, second)), strict=False)
        return words[0] == words[1] and all(math.isclose(*pair, rel_tol=0.02) for pair in numbers)

    for line in lines:
        if line.strip() != "..." and not any(alike(line, it) for it in printed.splitlines()):
            raise RuntimeError(f"this line is shown, but was not printed:\n{line}\n\n{printed}")
