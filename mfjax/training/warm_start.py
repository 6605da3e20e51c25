"""Starting from another run's weights."""

import logging

from flax import traverse_util

from input_pipeline.errors import InputError
from mfjax.training.checkpoints import load_variables
from mfjax.training.run_folder import Run
from mfjax.training.sharding import place
from mfjax.training.step import Variables

logger = logging.getLogger(__name__)


def warm_start(fresh: Variables, donor: Run) -> Variables:
    """Takes each of the donor's arrays that has the same name and shape, and reports the rest."""
    arrays = traverse_util.flatten_dict(fresh, sep="/")
    stored = traverse_util.flatten_dict(load_variables(donor.path), sep="/")
    reused = {
        name: place(stored[name], array.sharding)
        for name, array in arrays.items()
        if name in stored and stored[name].shape == array.shape
    }
    if not reused:
        raise InputError(
            f"{donor.path}: none of its weights fit this model. Unset train.init_from."
        )
    logger.info("Starting from %d of %d arrays of %s", len(reused), len(arrays), donor.path)
    if left := [name for name in arrays if name not in reused]:
        logger.warning("These do not fit, and start afresh: %s", ", ".join(left))
    return traverse_util.unflatten_dict(arrays | reused, sep="/")
