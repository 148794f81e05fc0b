"""What a node's container needs beyond filterbed, to run an external filter."""

from collections.abc import Iterator
from pathlib import Path

from filterbed.filters.external.files import folder_here, named_files, words_of
from filterbed.model.code_plan import FilterPlan
from filterbed.model.plan import Plan

PACKAGES = "PACKAGES"  # the Dockerfile's argument

_DEBIAN_PACKAGES = {  # by the program that each provides
    "java": "default-jre-headless",
    "lua": "lua5.4",
    "node": "nodejs",
    "nodejs": "nodejs",
    "octave": "octave",
    "octave-cli": "octave",
    "perl": "perl",
    "Rscript": "r-base-core",
    "ruby": "ruby",
}
_IN_THE_IMAGE = ("python", "python3")
_HOW_TO_ADD = f"in the file, list its Debian packages in the plant's {PACKAGES}, which builds the common image"


def package_for(filter: FilterPlan) -> str | None:
    """The Debian package that provides an external filter's interpreter, or None if none is needed or known."""
    if filter.is_a_command:
        return _DEBIAN_PACKAGES.get(words_of(filter)[0])
    return "octave" if filter.is_external else None


def image_requirements(plan: Plan) -> Iterator[str]:
    """Yield a note for each external filter that needs something the base image lacks."""
    for filter in plan.filters():
        if not filter.is_external:
            continue
        folder, words = folder_here(filter), words_of(filter)
        program = named_files(words, folder).get(0)
        is_mounted = program is not None and (program.is_relative_to(folder) or not Path(words[0]).is_absolute())
        if package := package_for(filter):
            yield f"the image for {filter.label} gets Debian's {package}; add any others to {PACKAGES} in the file"
        elif is_mounted:
            yield (
                f"{words[0]} is mounted, and must run on Debian in the container. Link it with -static, or "
                f"add what it needs: {_HOW_TO_ADD}"
            )
        elif words[0] not in _IN_THE_IMAGE:
            yield f"the image has no {words[0]}, which {filter.label} needs: {_HOW_TO_ADD}"
