"""For mkdocs: the README is the first page, and the results and notebooks come along.

So the pages' links work both in a checkout and on the site.
"""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files: Any, config: Any) -> None:
    """Add what lies outside docs/."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for pattern in ("LICENSE", "notebooks/*.ipynb", "experiments/results/*/*"):
        for path in ROOT.glob(pattern):
            place = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at the copies."""
    return markdown.replace("](../", "](")
