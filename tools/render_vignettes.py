"""Run each vignette, and write it beside its script as Markdown, with its output and figures."""

import sys
from pathlib import Path

import jupytext
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor

FOLDER = Path(__file__).parent.parent / "vignettes"


def render(script):
    notebook = jupytext.read(script)
    ExecutePreprocessor(kernel_name="python3", timeout=600).preprocess(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress lines and warnings name the machine's own paths
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    text, resources = MarkdownExporter().from_notebook_node(
        notebook, {"output_files_dir": "figures", "unique_key": script.stem}
    )
    for old in FOLDER.glob(f"figures/{script.stem}_*"):
        old.unlink()
    (FOLDER / "figures").mkdir(exist_ok=True)
    for name, image in resources["outputs"].items():
        (FOLDER / name).write_bytes(image)
    script.with_suffix(".md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(FOLDER.glob("*.py")):
        render(Path(path))
