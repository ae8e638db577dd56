"""Add a build of the working tree, or of a git tag, to a versioned site. docs/publishing.md describes the site."""

import argparse
import html
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

from packaging.version import InvalidVersion, Version


def git(*arguments: str) -> bytes:
    """The output of a git command."""
    return subprocess.run(["git", *arguments], stdout=subprocess.PIPE, check=True).stdout


def build(tag: str | None, scratch: Path, *, with_pdf: bool) -> Path:
    """Build the book here or, for a tag, in an export of it, with that tag's own code and pins."""
    root, env = Path.cwd(), {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    if tag:
        root, commit = scratch, git("rev-parse", "--verify", f"refs/tags/{tag}^{{commit}}").decode().strip()
        subprocess.run(["tar", "-x", "-C", root], input=git("archive", commit), check=True)
        env["BOOK_COMMIT"] = commit[:10]
    has_pdf = "\npdf:" in (root / "Makefile").read_text()  # release 1.0.0 has none
    subprocess.run(["make", "pdf" if with_pdf and has_pdf else "book"], cwd=root, env=env, check=True)
    return root / "_build" / "html"


def add(built: Path, site: Path, tag: str | None = None) -> str:
    """Copy a finished build into the site under its version, which must be new there or the same commit."""
    stamp = json.loads((built / "build.json").read_text())
    target = site / str(Version(stamp["version"]))
    if tag is not None and not _names(tag, stamp["version"]):
        raise ValueError(
            f"The tag {tag} holds version {stamp['version']}, and a published version never changes. "
            "Make __version__ and the tag agree, as 1.1.0rc1 and v1.1.0rc1 do."
        )
    if target.exists():
        there = json.loads((target / "build.json").read_text())
        if there != stamp or not stamp["commit"].isalnum() or stamp["commit"] == "unknown":
            raise FileExistsError(
                f"{target} already holds version {there['version']}, from commit {there['commit']}, and a published "
                "version never changes. Raise __version__, or give another SITE."
            )
    else:
        site.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".incoming-", dir=site) as incoming:
            copy = shutil.copytree(built, Path(incoming, "html"))
            (copy / "_static" / "in-site.js").write_text("window.bookIsInSite = true;\n")
            copy.rename(target)
    index(site)
    return target.name


def _names(tag: str, version: str) -> bool:
    try:
        return Version(tag) == Version(version)
    except InvalidVersion:
        return False


def index(site: Path) -> None:
    """Write all that the versions share. It follows from their folders alone, so a rerun mends an interruption."""
    versions = sorted((path.parent.name for path in site.glob("[0-9]*/build.json")), key=Version, reverse=True)
    latest = next((name for name in versions if not Version(name).is_prerelease), versions[0])
    pages = {
        name: sorted(page.relative_to(site / name).as_posix() for page in _pages(site / name)) for name in versions
    }
    # A page that the latest version lacks keeps its stable address, and leads to the last version that had it.
    newest = {page: name for name in [*versions[::-1], latest] for page in pages[name]}
    for page, name in newest.items():
        _write(site / "latest" / page, _redirect("../" * (page.count("/") + 1) + f"{name}/{page}"))
    _write(site / "index.html", _redirect("latest/index.html"))
    _write(site / ".nojekyll", "")  # GitHub Pages would hide folders that start with an underscore
    _write(site / "versions.js", f"window.bookVersions = {json.dumps({'latest': latest, 'pages': pages})};\n")


def _pages(folder: Path) -> list[Path]:
    return [*folder.glob("*.html"), *folder.glob("book/**/*.html")]


def _redirect(path: str) -> str:
    address = quote(path)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Nonignorable</title>'
        '<link rel="icon" href="data:,">'
        f"<script>location.replace({json.dumps(address)} + location.search + location.hash)</script>"
        f'<a href="{html.escape(address)}">Go to the latest version.</a></html>\n'
    )


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(path.name + ".part")
    part.write_text(text, encoding="utf-8")
    part.replace(path)


def main() -> None:
    """Build, then add."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("tag", nargs="?")
    options = parser.parse_args()
    with_pdf = bool(shutil.which("chromium") or shutil.which("google-chrome"))
    if not with_pdf:
        print(
            "Neither Chromium nor Google Chrome is on the PATH, so this version is published without its PDF. "
            "A published version never changes: to have the PDF, stop now and install one of them.",
            flush=True,
        )
    try:
        with tempfile.TemporaryDirectory() as scratch:
            built = build(options.tag, Path(scratch), with_pdf=with_pdf)
            print(f"{options.site} has version {add(built, options.site, options.tag)}.")
    except subprocess.CalledProcessError as error:
        sys.exit(f"`{' '.join(error.cmd)}` failed, and {options.site} is unchanged.")
    except (OSError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
