"""Run the code of the manual's pages as Jupyter notebooks. As a script, also write in what it shows.

docs/reference/architecture.md gives the conventions of a page.
"""

import base64
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).parents[1]
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
OTHER_PAGES = [DOCS.parent / "README.md", *(x for x in sorted(DOCS.rglob("*.md")) if x not in TUTORIALS)]
#: The other pages and the docstrings use the stores that these tutorials leave.
FIRST = [DOCS / "tutorials/simulation.md", DOCS / "tutorials/catalogue.md"]
BLOCK = re.compile(
    r"^(?P<skipped><!-- not run: [^\n]*\n)?```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?(?:\n!\[[^\n]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)


def _cell(block):
    """A block as the source of a notebook's cell, or None if it is not run."""
    language, code = block["language"], block["code"]
    if language == "toml":
        name = re.match(r"# (\S+\.toml)\n", code)
        return name and f"%%writefile {name[1]}\n{code}"
    return None if block["skipped"] else f"%%bash -e\n{code}" if language == "sh" else code


def _shown(cell):
    """The text and the picture that a cell shows. Of its standard error, only radiowl's warnings count."""
    streams, text, picture = {"stdout": "", "stderr": ""}, "", None
    for output in cell.outputs:
        data = output.get("data", {})
        if output.output_type == "stream":
            streams[output.name] += output.text
        elif "image/png" in data:
            picture = base64.b64decode(data["image/png"])
        elif output.output_type == "execute_result":
            text = data["text/plain"]
    warnings = re.findall(r"(?:^|Radiowl)(Warning: .*\n)", streams["stderr"], re.MULTILINE)
    lines = ("".join(warnings) + streams["stdout"] + text).strip("\n").splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines), picture


def run_page(page, folder):
    """Run a page in a folder. Return each block that ran, with its cell and the cell's text and picture."""
    blocks = [x for x in BLOCK.finditer(page.read_text("utf-8")) if _cell(x)]
    if not blocks:
        return []
    for script in page.parent.glob("*.py"):
        shutil.copy(script, folder)
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(_cell(x)) for x in blocks])
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": str(folder)}}).execute()
    return [(block, cell, *_shown(cell)) for block, cell in zip(blocks, notebook.cells, strict=True)]


def update(page, folder):
    text = page.read_text("utf-8")
    for block, _, output, picture in reversed(run_page(page, folder)):
        if block["output"] is not None:
            text = text[: block.start("output")] + output + text[block.end("output") :]
        if block["picture"] and picture:
            (page.parent / block["picture"]).write_bytes(picture)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for page in dict.fromkeys([*FIRST, *TUTORIALS, *OTHER_PAGES]):
            print(page.relative_to(DOCS.parent), flush=True)
            update(page, scratch)
