"""The terms of shipped weights, which go with every run and export that is made from them."""

from pathlib import Path

from input_pipeline import files
from mfjax.runs.catalogue import WEIGHTS_FOLDER

FILE = "LICENSE"


def carry(source: Path, folder: Path) -> None:
    """A licence that is not one of ours is left as it is."""
    ours = {path.read_bytes() for path in WEIGHTS_FOLDER.glob(f"*/{FILE}")}
    given, standing = (
        (path / FILE).read_bytes() if (path / FILE).is_file() else None for path in (source, folder)
    )
    if given == standing or not (standing is None or standing in ours):
        return
    if given is None:
        (folder / FILE).unlink()
        return
    with files.replacing(folder / FILE, binary=True) as file:
        file.write(given)
