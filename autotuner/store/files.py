"""Small files that are whole or absent, also after a power cut. Every call blocks, and may raise `OSError`."""

import hashlib
from pathlib import Path

from autotuner.core.system import files


def file_name(text: str) -> str:
    """Stands for any text, and is safe on any file system."""
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:20]


def write_durably(path: Path, text: str) -> None:
    created = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        files.sync(file.fileno())
    files.replace(draft, path)
    for entry in (path, *created):
        files.sync_folder(entry.parent)


def remove_durably(path: Path) -> None:
    try:
        files.remove(path)
    except (FileNotFoundError, NotADirectoryError):
        return
    files.sync_folder(path.parent)
