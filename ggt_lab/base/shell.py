"""Commands to print, quoted so that they can be pasted into the user's shell."""

import os
import re
import shlex


def quoted(word: object, *, windows: bool = os.name == "nt") -> str:
    """cmd.exe hands single quotes on to the program, so double ones are used wherever they are safe."""
    text = str(word)
    if re.fullmatch(r"[\w@+=:./\\-]+" if windows else r"[\w@%+=:,./-]+", text):
        return text
    if windows:
        return '"' + re.sub(r"(\\+)$", r"\1\1", text).replace('"', '""') + '"'
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def command(*words: object) -> str:
    return " ".join(["ggt-lab", *map(quoted, words)])
