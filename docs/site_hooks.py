"""MkDocs hooks. They bring in the README and the notebooks, whose links are written for a clone."""

from __future__ import annotations

import base64
import json
import posixpath
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
_NOTEBOOKS = [
    path.relative_to(ROOT).as_posix()
    for path in sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda x: int(x.name.partition("-")[0]))
]
_SOURCE = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config: Any) -> None:
    # mkdocstrings reads the source as it would be installed, under one namespace.
    package = Path(_SOURCE.name, "pilottrack")
    for name in ("models", "inference", "validation"):
        shutil.copytree(ROOT / name, package / name, dirs_exist_ok=True)
    (package / "__init__.py").touch()
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_SOURCE.name]
    listed = re.findall(r"[\w-]+\.md", str(config.nav))
    rest = sorted(path.name for path in ROOT.glob("docs/*.md") if path.name not in listed)
    config.nav.insert(-1, {"Notebooks": [_on_site(x) for x in ("notebooks", *_NOTEBOOKS)]})
    config.nav[-2:-2] = [{"More": rest}] if rest else []


def on_files(files: Any, config: Any) -> None:
    def add(name: str, content: str | bytes) -> None:
        if (earlier := files.get_file_from_path(name)) is not None:
            files.remove(earlier)
        files.append(File.generated(config, name, content=content))

    def relinked(source: str, text: str) -> str:
        def moved(link: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
            # Another file of the clone comes along. MkDocs reports one that is missing.
            if target not in pages and (ROOT / target).is_file() and not target.startswith("docs/"):
                add(_on_site(target), (ROOT / target).read_bytes())
            return posixpath.relpath(_on_site(target), posixpath.dirname(_on_site(source)) or ".")

        return _LINK.sub(moved, text)

    written = (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    pages = {x.relative_to(ROOT).as_posix(): x.read_text(encoding="utf-8") for x in written}
    gallery = ["# Notebooks", "These pages show each notebook with the outputs stored in it."]
    for source in _NOTEBOOKS:
        pages[source], images = _notebook(source)
        for name, image in images.items():
            add(f"notebooks/{name}", image)
        title, link = pages[source].partition("\n")[0].lstrip("# "), posixpath.basename(source)
        gallery += [f"## [{title}]({link})", *[f"![{title}]({x})" for x in images][:1]]
    pages["notebooks"] = "\n\n".join(gallery).replace("](", "](notebooks/")
    for source, text in pages.items():
        add(_on_site(source), relinked(source, text))


def _on_site(source: str) -> str:
    """Where a path of the clone lies on the site."""
    moved = {"README.md": "index.md", "notebooks": "notebooks/index.md", "LICENSE": "LICENSE.txt"}
    return moved.get(source, source.removeprefix("docs/").replace(".ipynb", ".md"))


def _notebook(source: str) -> tuple[str, dict[str, bytes]]:
    """A notebook as Markdown, and its images by name. Nothing is run."""
    blocks, images = [], {}
    for cell in json.loads((ROOT / source).read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        blocks.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{Path(source).stem}-{len(images)}.png"
                images[name] = base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The figure that this cell draws]({name})")
            elif said := "".join(output.get("text", data.get("text/plain", ""))).rstrip():
                blocks.append(f"```text\n{said}\n```")
    return "\n\n".join(blocks), images
