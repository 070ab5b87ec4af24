"""Every kind of source. Each is imported only when it is used, as start-up time counts."""

from typing import NamedTuple


class Kind(NamedTuple):
    """A `Source` class in a folder, and what is known without importing it."""

    folder: str
    class_name: str
    takes_path: bool = False  # What follows its scheme may be a relative path.
    takes_remote: bool = False
    module: str = "source"


OUTPUTS = Kind("reapi", "OutputsSource", takes_remote=True)

BY_SCHEME = {
    "cas": Kind("reapi", "DigestSource", takes_remote=True),
    "tree": Kind("reapi", "DigestSource", takes_remote=True),
    "outputs": OUTPUTS,
    "keep": Kind("keep", "KeepSource"),
    "manifest": Kind("keep", "ManifestSource", takes_path=True),
    "artifacts": Kind("artifacts", "LockSource", takes_path=True),
    "cnb": Kind("buildpacks", "AssetCacheSource", takes_path=True),
}

# For a URL or a path, which does not say what it is. resolver.py finds out.
REMOTE_ASSET = Kind("reapi", "AssetSource", takes_remote=True)
WITH_FALLBACK = Kind("reapi", "FallbackSource", takes_remote=True, module="fallback")
REPOSITORY = Kind("git", "GitSource")
FORGE_PAGE = Kind("git", "ForgePageSource")
ARCHIVE = Kind("archives", "ArchiveSource")
WEB_PAGE = Kind("archives", "PageSource")
LOCAL_DIRECTORY = Kind("local", "DirectorySource")
