"""Add the README, the results and the notebooks to the mkdocs site.

The pages' links then work both in a checkout and on the site.
"""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
LINKED = ("LICENSE", "jaxde/core/kernel.py", "notebooks/*.ipynb", "experiments/results/*/*")


def on_files(files: Any, config: Any) -> None:
    """Add the linked files that lie outside docs/."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for pattern in LINKED:
        for path in ROOT.glob(pattern):
            place = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links that leave docs/ at the site's copies."""
    return markdown.replace("](../", "](")
