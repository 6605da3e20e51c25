"""ETH/UCY's five leave-one-out folds, as Social GAN (Gupta et al., 2018) made them usual.

The source holds the eight text files. The splits are `FOLD_train`, `FOLD_val` and `FOLD_test`, for
the folds `eth`, `hotel`, `univ`, `zara1` and `zara2`. Every whole window of 8 and 12 steps at
2.5 Hz is a target. There is no map.

Over the five folds, constant velocity has a mean ADE of 0.534 m and FDE of 1.148 m, as it has when
computed apart. The forms `obsmat.txt` and TrajNet have met no real file.
"""

import collections
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from input_pipeline.readers.layouts import TABLE_FORMATS
from input_pipeline.readers.layouts.neighbourhood import stem_of
from input_pipeline.readers.table import preparing
from input_pipeline.readers.table.folders import UNSPLIT, find_files
from input_pipeline.readers.table.rows import frame_numbers
from input_pipeline.readers.table.splitting import Recording, Share
from input_pipeline.source import Source

_FORMAT = TABLE_FORMATS["eth-ucy"]
_TESTED_ON = {
    "eth": ("biwi_eth",),
    "hotel": ("biwi_hotel",),
    "univ": ("students001", "students003"),
    "zara1": ("crowds_zara01",),
    "zara2": ("crowds_zara02",),
}
_FIRST_VAL_FRAME = {
    "biwi_eth": 10240,
    "biwi_hotel": 14400,
    "crowds_zara01": 7110,
    "crowds_zara02": 8420,
    "crowds_zara03": 6030,
    "students001": 3550,
    "students003": 4320,
    "uni_examples": 5940,
}


def read(path: Path, options: preparing.Options) -> Source:
    """The splits of the fold `eth` are `eth_train`, `eth_val` and `eth_test`."""
    found = find_files(path, _FORMAT)
    every = [file for files in found.values() for file in files]
    whole = {stem_of(file): file for file in every if stem_of(file) in _FIRST_VAL_FRAME}
    if options.split_by or options.val_share is not None:
        return preparing.read_files(path, found, options, _FORMAT)
    if set(found) == {UNSPLIT} and any(whole.keys() & own for own in _TESTED_ON.values()):
        others = [file for file in every if stem_of(file) not in whole]
        return preparing.read_files(
            path, {UNSPLIT: [*whole.values(), *others]}, options, _FORMAT, _folds
        )
    return preparing.read_files(path, _by_folder(found) or found, options, _FORMAT)


def _by_folder(found: Mapping[str, Sequence[Path]]) -> dict[str, list[Path]]:
    """Some copies have been cut already, into folders such as `eth/train`."""
    splits = collections.defaultdict(list)
    for split, files in found.items():
        for file in files:
            if split != UNSPLIT and (fold := file.absolute().parent.parent.name) in _TESTED_ON:
                splits[f"{fold}_{split}"].append(file)
    return dict(splits)


def _folds(recordings: Sequence[Recording]) -> Iterator[Share]:
    names = [stem_of(Path(one.table.name)) for one in recordings]
    for fold, tested in _TESTED_ON.items():
        if not set(tested) & set(names):
            continue
        for name, one in zip(names, recordings, strict=True):
            if name in tested:
                yield f"{fold}_test", one, one.steps
                continue
            is_late = frame_numbers(one.rows, one.rows.time_us) >= _FIRST_VAL_FRAME.get(name, 2**53)
            cut = (
                int(one.step_of(one.rows.time_us[is_late][0])) if is_late.any() else len(one.steps)
            )
            yield f"{fold}_train", one, one.steps[:cut]
            yield f"{fold}_val", one, one.steps[cut:]
