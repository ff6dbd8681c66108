"""Finds modules of a crate that import each other in a circle. `.ci/run` runs it.

Two rules keep the imports going one way:

- A module takes nothing from a module that contains it, be the item defined or only re-exported
  there. What a parent and its children share belongs in a child of its own.
- Among the children of one module there is no circle. Each child counts with all that it contains.

Code under `#[cfg(test)]` is exempt, and so is a part of `std` that a module only passes on. Name
crates' source folders to check only those.
"""

import re
import subprocess
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TOKEN = re.compile(
    r"""(?P<ignored>
            //[^\n]* | /\*.*?\*/                              # comments
          | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)             # raw strings
          | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'  # strings and characters
          | pub\((?:crate|super|self|in\s[^)]*)\)             # visibility, which imports nothing
        )
        | \#\[cfg\((?:test|all\(test,[^\]]*\))\)\] | \w+ | :: | \S""",
    re.VERBOSE | re.DOTALL,
)
OPENING, CLOSING = {"(", "[", "{"}, {")", "]", "}"}

# A module's path from the root of its crate.
Module = tuple[str, ...]


@dataclass(frozen=True)
class Import:
    """A path that starts with `crate` or `super`, in a `use` or anywhere else."""

    importer: Module
    path: tuple[str, ...]
    file: Path

    def __str__(self) -> str:
        return f"{self.file} imports {'::'.join(('crate', *self.path))}"


class Crate:
    """The modules under a `lib.rs` or `main.rs`, and what they import from each other."""

    def __init__(self, root: Path) -> None:
        self.folder = root.parent
        self.modules: set[Module] = set()
        self.imports: list[Import] = []
        self.from_std: set[tuple[str, ...]] = set()
        self._read_module((), root, tokens_of(root))

    def _read_module(self, module: Module, file: Path, tokens: deque[str]) -> None:
        """Takes tokens up to the module's end."""
        self.modules.add(module)
        depth = 0
        while tokens and depth >= 0:
            token = tokens.popleft()
            if token.startswith("#[cfg("):
                skip_item(tokens)
            elif token == "mod":
                self._read_child((*module, tokens.popleft()), file, tokens)
            elif token == "use" and tokens[0] == "std":
                self.from_std |= {(*module, path[-1]) for path in use_tree((), tokens)}
            elif token in ("crate", "super") and tokens[0] == "::":
                tokens.appendleft(token)
                self.imports += (Import(module, path, file) for path in use_tree(module, tokens))
            else:
                depth += (token in OPENING) - (token in CLOSING)

    def _read_child(self, child: Module, file: Path, tokens: deque[str]) -> None:
        if tokens.popleft() == ";":
            stem = self.folder.joinpath(*child)
            file = stem / "mod.rs" if (stem / "mod.rs").exists() else stem.with_suffix(".rs")
            tokens = tokens_of(file)
        self._read_module(child, file, tokens)

    def circles(self) -> Iterator[list[Import]]:
        """Each circle, as the imports that make it."""
        siblings: dict[Module, dict[Module, Import]] = defaultdict(dict)
        for found in self.imports:
            source = found.path
            while source not in self.modules:
                source = source[:-1]
            if found.path[: len(source) + 1] in self.from_std:
                continue
            pairs = enumerate(zip(found.importer, source, strict=False), start=1)
            if fork := next((length for length, (ours, theirs) in pairs if ours != theirs), None):
                siblings[found.importer[:fork]].setdefault(source[:fork], found)
            elif len(source) < len(found.importer):
                yield [found]
        while True:
            try:
                return TopologicalSorter(siblings).prepare()
            except CycleError as error:
                steps = list(pairwise(reversed(error.args[1])))
            yield [siblings[importer].pop(source) for importer, source in steps]


def tokens_of(file: Path) -> deque[str]:
    return deque(match[0] for match in TOKEN.finditer(file.read_text()) if not match["ignored"])


def skip_item(tokens: deque[str]) -> None:
    """Takes the tokens of one item, statement or field."""
    depth, is_item = 0, False
    while depth > 0 or tokens[0] not in CLOSING:
        token = tokens.popleft()
        depth += (token in OPENING) - (token in CLOSING)
        is_item |= token in ("fn", "impl", "struct", "enum", "trait", "type", "static", "const")
        if depth == 0 and (token in (";", "}") or (token == "," and not is_item)):
            return


def use_tree(path: tuple[str, ...], tokens: deque[str]) -> Iterator[tuple[str, ...]]:
    """Takes a path, or a tree such as `a::{b, c::*}`, and gives each leaf's path from the root."""
    token = tokens.popleft()
    if token == "{":
        while tokens[0] != "}":
            yield from use_tree(path, tokens)
            while tokens[0] not in (",", "}"):  # `as name`
                tokens.popleft()
            if tokens[0] == ",":
                tokens.popleft()
        tokens.popleft()
        return
    path = {"crate": (), "super": path[:-1], "self": path}.get(token, (*path, token))
    if tokens[0] == "::" and tokens[1] != "<":
        tokens.popleft()
        yield from use_tree(path, tokens)
    else:
        yield path


def main(folders: list[str]) -> int:
    if folders:
        roots = [
            root for name in ("lib.rs", "main.rs") for f in folders for root in Path(f).glob(name)
        ]
    else:
        listing = ["git", "ls-files", "*/src/lib.rs", "*/src/main.rs"]
        roots = [
            ROOT / name for name in subprocess.check_output(listing, cwd=ROOT, text=True).split()
        ]
    if not roots:
        sys.exit("found no lib.rs or main.rs")
    circles = [circle for root in roots for circle in Crate(root).circles()]
    for circle in circles:
        kind = "from a module that contains it" if len(circle) == 1 else "in a circle"
        print(f"Imports {kind}:", *circle, sep="\n    ")
    return 1 if circles else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
