"""A copy of a gmsh script, rewritten so that it asks before it touches a file or starts a program.

The copy runs in a mirror of the real folders (see `_geo_mirror`). A script may compute any name, so
the copy has gmsh evaluate it, send it down one pipe, and wait on another. The statements are those
of gmsh's grammar, `Gmsh.y`.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from madbno._errors import GeometryError

# The variables of the environment that hold the mirror's root and the pipes.
ROOT, ASK, WAIT = "MADBNO_ROOT", "MADBNO_ASK", "MADBNO_WAIT"

READS = ("Include", "Merge", "MergeWithBoundingBox")
RUNS = ("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun")
_WRITES = ("Save", "Print", "CreateDir")
_COMMANDS = (*READS, *RUNS, *_WRITES, "SetName")
_LOOK_UPS = ("ShapeFromFile", "ListFromFile", "FileExists")
_NAMERS = ("S2N", "StringToName")

# Fields and options that run a command or name a file to write; and the same among plugins'.
_SETTINGS = ("ExternalProcess", "LogFileName", "ParameterCommand")
_OF_PLUGINS = ("OutputFile", "MatlabOutputFile", "Filename", "Dir")

_GUARDED = (*_COMMANDS, *_SETTINGS, "Printf", "Plugin", *_NAMERS)
_ANY = re.compile("|".join([*_GUARDED, *_LOOK_UPS, "FileName"]))
_WITHIN = re.compile("|".join(f"(?<={word[0]})(?={word[1:]})" for word in _GUARDED))
_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'|[A-Za-z_]\w*|\s+|[\d.]*\d\.?(?:[eE][-+]?\d+)?|>>|.""",
    re.ASCII | re.DOTALL,
)
_NAME = "madbno_file_name"


class Statement(NamedTuple):
    """A statement that names a file or a program."""

    keyword: str
    line: int
    file: str  # The name of its script.

    def refusal(self, deed: str) -> GeometryError:
        """The error for when it does what only a trusted script may."""
        return GeometryError(
            f"the statement {self.keyword} on line {self.line} of {self.file} {deed}. If you trust "
            "the script, read it with trusted=True (--trusted)"
        )


class _Token(NamedTuple):
    text: str
    line: int
    gap: str  # What follows it, with comments left out and their lines kept.

    @property
    def begins_text(self) -> bool:
        """Whether a string expression may begin with it."""
        return bool(re.match("[\"'A-Za-z_]", self.text)) and self.text != "In"


@dataclass
class Rewriter:
    """It numbers the `statements` of all the scripts that it rewrites, and those ask by number."""

    is_trusted: bool
    statements: list[Statement] = field(default_factory=list)

    def __call__(self, text: str, file: str) -> str:
        """The copy of a script, with each statement on the line where it was."""
        if not _ANY.search(text):
            return text
        tokens = [_Token("", 1, "")]
        line = 1
        for word in _TOKEN.findall(text):
            if word.isspace() or word[:2] in ("//", "/*"):
                gap = tokens[-1].gap + ("\n" * word.count("\n") or " ")
                tokens[-1] = tokens[-1]._replace(gap=gap)
            else:
                tokens.append(_Token(word, line, ""))
            line += word.count("\n")
        return self._rewritten(tokens, file)

    def _rewritten(self, tokens: list[_Token], file: str) -> str:
        pieces = []
        i = 0
        while i < len(tokens):
            text, i = self._next(tokens, i, file)
            pieces.append(text)
        return "".join(pieces)

    def _next(self, tokens: list[_Token], i: int, file: str) -> tuple[str, int]:
        """The text that stands for the tokens from i on, and where they end."""
        word, line, gap = tokens[i]
        before = "".join(token.text for token in tokens[max(i - 2, 0) : i])
        following = _at(tokens, i + 1)
        statement = Statement(word, line, file)

        def text(lo: int, hi: int) -> str:
            return self._rewritten(tokens[lo:hi], file)

        if word in _LOOK_UPS and following.text in ("(", "["):
            end = _closing(tokens, i + 1)
            return f"{word}{gap}{following.text}{following.gap}{_found(text(i + 2, end))}", end
        if word == "FileName" and before == "]." and following.text == "=":
            end = _end(tokens, i)
            return f"{word}{gap}={following.gap}{_found(text(i + 2, end))}", end
        if not self.is_trusted:
            if word in _SETTINGS or (word in _OF_PLUGINS and before == ")."):
                raise statement.refusal("may start a program or write a file")
            if word in _NAMERS and _at(tokens, _closing(tokens, i + 1) + 1).begins_text:
                raise statement.refusal("computes the name of a command")

        start = i + 1  # Of the name of the file.
        is_named = before.endswith(("Macro", "Function")) and tokens[i - 1].line == line
        if word == "Printf" and _at(tokens, end := _closing(tokens, start) + 1).text in (">", ">>"):
            start = end + 1
        elif word == "Save" and following.text == "View":
            start = _closing(tokens, i + 2) + 1
        elif word != "OnelabRun" and (
            word not in _COMMANDS or is_named or not following.begins_text
        ):
            return self._plain(tokens[i], following), i + 1
        end = _end(tokens, start)
        return self._guarded(statement, word + gap + text(i + 1, start), text(start, end)), end

    def _plain(self, token: _Token, following: _Token) -> str:
        """A token that does nothing outside gmsh, in a form that cannot be taken for one that does.

        gmsh skips branches, repeats loops and includes files by characters and lines. So it may
        resume within a string, or join the end of one file to another.
        """
        word, _, gap = token
        if word in _COMMANDS and (following.text != "." or gap):
            return f"{word}_{gap}"
        if word[:1] in ("'", '"') and not self.is_trusted:
            pieces = _WITHIN.split(word[1:-1])
            if len(pieces) > 1:
                return f"StrCat({', '.join(word[0] + text + word[0] for text in pieces)}){gap}"
        return word + gap

    def _guarded(self, statement: Statement, head: str, name: str) -> str:
        """A statement without its semicolon: the `head`, and the `name` of a file or a command."""
        keyword = statement.keyword
        lines = "\n" * (head + name).count("\n")
        path = f"FixRelativePath({name})"
        if self.is_trusted and keyword not in READS:
            if keyword in ("OnelabRun", "SetName"):
                return head + name
            return f"{head} {_real(name if keyword in RUNS else path)}"
        if keyword == "SetName":  # Some meshers name files of their own after the model.
            return f'{_NAME} = ""{lines}'
        self.statements.append(statement)
        ask = (
            f'Printf(StrCat("{len(self.statements) - 1} ", {_NAME})) > GetEnv("{ASK}"); '
            f'Printf("") > GetEnv("{WAIT}")'
        )
        if keyword in RUNS:
            return f'{_NAME} = ""; {ask}{lines}'
        path = f'StrCat(GetEnv("{ROOT}"), {_real(path)})' if keyword in READS else path
        return f"{_NAME} = {path}; {ask}; {head} Str({_NAME})"


def _real(name: str) -> str:
    """An expression for a name, with any path in the mirror turned into the real one."""
    return f'StrReplace({name}, GetEnv("{ROOT}"), "")'


def _found(name: str) -> str:
    """An expression for a file of data: what the script has written there, or else the real one."""
    path = f"FixRelativePath({' '.join(name.splitlines())})"
    return f"StrChoice(FileExists({path}), {path}, {_real(path)})" + "\n" * name.count("\n")


def _at(tokens: list[_Token], i: int) -> _Token:
    return tokens[i] if i < len(tokens) else _Token("", 0, "")


def _closing(tokens: list[_Token], i: int) -> int:
    """The index of the bracket that closes the one at i."""
    depth = 0
    for j in range(i, len(tokens)):
        depth += (tokens[j].text in ("(", "[")) - (tokens[j].text in (")", "]"))
        if depth <= 0 or tokens[j].text == ";":
            return j
    return len(tokens)


def _end(tokens: list[_Token], i: int) -> int:
    """The index of the next semicolon."""
    return next((j for j in range(i, len(tokens)) if tokens[j].text == ";"), len(tokens))
