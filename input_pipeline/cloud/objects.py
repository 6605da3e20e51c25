"""`gs://` paths: etils.epath, and Google's client for the writes that epath cannot make whole."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Self

import fsspec.config
from etils.epath import gpath
from google.api_core.exceptions import Forbidden, GoogleAPIError, NotFound, Unauthorized
from google.auth.exceptions import GoogleAuthError
from google.cloud.storage import Blob, Bucket, Client

from input_pipeline.errors import InputError

# gcsfs and Orbax read the excluded characters as patterns or as parts of a URL.
_URL = re.compile(r"gs://[a-z0-9][a-z0-9._-]*[a-z0-9](/+(?!\.\.?(/|$))[^/*?#\[\]]+)+/*")

# gcsfs would remember listings for ever, and so miss what other hosts and clients write.
fsspec.config.conf.setdefault("gs", {})["use_listings_cache"] = False


class CloudPath(gpath.PosixGPath):
    def resolve(self, strict: bool = False) -> Self:
        return self  # epath would put the working directory in front of gs:/.


def connect(url: str) -> CloudPath:
    """Returns the path of a URL, once its bucket has answered."""
    if not _URL.fullmatch(url):
        raise InputError(f"{url}: write it as gs://BUCKET/NAME, without .. or any of * ? # [ ].")
    path = CloudPath(url)
    with explaining_failure(path):
        blob(path)
    return path


def blob(path: PurePath) -> Blob:
    bucket, _, name = str(path).removeprefix("gs://").partition("/")
    return _bucket(bucket).blob(name)


def upload(source: Path, destination: PurePath) -> None:
    """The object appears, or replaces an older one, only once it is whole."""
    with explaining_failure(destination):
        blob(destination).upload_from_filename(source)


def move_folder(source: PurePath, destination: PurePath) -> None:
    """Moves one object at a time, within a bucket."""
    old, new = blob(source), blob(destination)
    with explaining_failure(source):
        for each in list(old.bucket.list_blobs(prefix=f"{old.name}/")):
            old.bucket.rename_blob(each, new.name + each.name.removeprefix(old.name))


@functools.cache
def _bucket(name: str) -> Bucket:
    bucket = Client(project=None).bucket(name)
    list(bucket.list_blobs(max_results=1))  # `bucket.exists` needs a wider role than we do.
    return bucket


@contextlib.contextmanager
def explaining_failure(path: PurePath) -> Iterator[None]:
    try:
        yield
    except NotFound:
        raise InputError(f"{path}: no such bucket. Check its name, or create it.") from None
    except (GoogleAuthError, Unauthorized):
        raise InputError(
            f"{path}: there are no valid Google Cloud credentials. Run `gcloud auth "
            "application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS."
        ) from None
    except Forbidden:
        raise InputError(
            f"{path}: access is denied. Give this account roles/storage.objectUser on the bucket."
        ) from None
    except GoogleAPIError as error:
        raise InputError(f"{path}: Cloud Storage failed ({error}). Try again.") from None
