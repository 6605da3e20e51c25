"""The one name of a split that TFDS cannot take."""


def tfds_split(split: str) -> str:
    """Returns what TFDS calls a split. To TFDS, `all` means every split together."""
    return "all_" if split == "all" else split
