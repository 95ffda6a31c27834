"""Fetch public models by name, into a cache."""

import difflib
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from .._version import __version__
from ..core import checks
from ..core.atomic import as_path
from ..core.errors import InputError
from . import morwiki
from .contents import variables_at
from .source import Reading, byte_limit
from .stored_model import find_model

_SUITESPARSE = "https://sparse.tamu.edu/mat"
_GROUP_AND_NAME = re.compile(r"(\w[\w.-]*)/(\w[\w.+-]*?)(?:\.mat)?", re.ASCII)


@dataclass(frozen=True)
class _Remote:
    url: str
    sha256: str | None
    #: Its place in the cache.
    file: Path


def catalogue() -> list[str]:
    """Return the names of the MOR Wiki models that `fetch` knows.

    Returns
    -------
    list of str
        In alphabetical order. A name ends in the numbers of states, inputs and outputs.

    Examples
    --------
    >>> "iss_n270m3q3" in catalogue()
    True
    """
    return sorted(morwiki.MODELS, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name.lower()))


def _locate(name: str) -> _Remote:
    if not isinstance(name, str):
        raise InputError(f"name must be a string, not {name!r}.")
    if match := _GROUP_AND_NAME.fullmatch(name):
        file = f"{match[1]}/{match[2]}.mat"
        return _Remote(f"{_SUITESPARSE}/{file}", None, Path("suitesparse", file))
    known = {each.lower(): each for each in catalogue()}
    if name.lower() in known:
        url, sha256 = morwiki.MODELS[known[name.lower()]]
        return _Remote(url, sha256, Path("morwiki", url.rpartition("/")[2]))
    near = [each for each in known if name.lower() in each] or difflib.get_close_matches(name.lower(), known)
    guess = f" Did you mean {' or '.join(known[each] for each in near[:5])}?" if name and near else ""
    raise InputError(
        f"No public model is called {name!r}.{guess} Give a name from lowrank_riccati.io.catalogue(), "
        "or a SuiteSparse matrix as Group/Name, like 'Oberwolfach/rail_79841'."
    )


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    def drop(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _check_model(file: Path, label: str) -> None:
    """Stand in for a checksum: the file must hold a model, all of whose matrices can be read."""
    try:
        with ExitStack() as resources:
            variables = variables_at(file, Reading(byte_limit(None), None, resources))
            if not all(variable.path for variable in variables):
                raise InputError(f"{label} is not a MAT file.")
            for variable in find_model(label, variables, None).parts.values():
                variable.value()
    except InputError as error:
        raise InputError(str(error).replace(str(file), label)) from None


def fetch(
    name: str,
    *,
    cache: str | os.PathLike[str] | None = None,
    mirror: str | None = None,
    progress: bool = False,
    timeout: float = 60.0,
) -> Path:
    """Return the path of a public model, for `load_system`. It is downloaded only if it is not cached.

    Parameters
    ----------
    name
        Group/Name in the SuiteSparse Matrix Collection, or one of the MOR Wiki names in `catalogue()`.
    cache
        The folder for downloads; by default $LOWRANK_RICCATI_CACHE, or the user's cache folder.
    mirror
        The address of a server that has the same paths as the original ones; by default
        $LOWRANK_RICCATI_MIRROR, or none.
    progress
        Show a bar on standard error during a download.
    timeout
        The seconds for which a server may stay silent.

    Returns
    -------
    Path
        The file in the cache. A download enters it only when it is known to be whole.

    Raises
    ------
    InputError
        For an unknown name, a download that fails or is damaged, or a cache that cannot be written.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> rail = lr.load_system(lr.fetch("Oberwolfach/rail_79841"))  # doctest: +SKIP
    """
    import pooch
    import requests

    remote, timeout = _locate(name), checks.positive_number("timeout", timeout)
    cache = cache or os.environ.get("LOWRANK_RICCATI_CACHE") or pooch.os_cache("lowrank-riccati")
    mirror = mirror or os.environ.get("LOWRANK_RICCATI_MIRROR")
    url = mirror.rstrip("/") + urlsplit(remote.url).path if mirror else remote.url
    target = as_path(cache).absolute() / remote.file

    def download(url: str, scratch: str, owner: Any) -> None:
        # Zenodo asks programs to name themselves.
        headers = {"User-Agent": f"lowrank-riccati/{__version__}"}
        get = pooch.HTTPDownloader(progressbar=progress, chunk_size=2**16, timeout=timeout, headers=headers)
        # Pooch's scratch file is private to its owner. One made anew has the permissions of any other.
        os.remove(scratch)
        get(url, scratch, owner)
        if remote.sha256 is None:
            _check_model(Path(scratch), url)

    try:
        with _silenced(pooch.get_logger()):
            pooch.retrieve(url, remote.sha256, target.name, target.parent, downloader=download)
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", None)
        advice = "Check the name; its letter case matters" if status == 404 else "Try again later"
        raise InputError(f"Cannot fetch {name}: {url} answered with status {status}. {advice}.") from error
    except requests.RequestException as error:
        raise InputError(
            f"Cannot fetch {name}: the download of {url} failed ({type(error).__name__}). "
            f"Try again, or download it by other means to {target}."
        ) from error
    except InputError as error:
        raise InputError(f"Cannot fetch {name}: {error}") from None
    except ValueError as error:
        raise InputError(
            f"Cannot fetch {name}: the download of {url} does not have the known SHA-256 checksum, and was "
            "discarded. Try again; if that fails too, the file has changed on the server."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot fetch {name}: {target} cannot be written ({error.strerror or error}). "
            "Choose another folder with cache= or LOWRANK_RICCATI_CACHE."
        ) from error
    return target
