"""Nothing outside `core/system` asks which system this is, or uses what only some of them have."""

import ast
import re

import pytest

from tests.test_dependencies import ROOT, SOURCES

SYSTEM = ROOT / "autotuner" / "core" / "system"
DIFFERING = re.compile(
    r"""(platform|ctypes|fcntl|termios|tty|pty|pwd|grp|resource|msvcrt|winreg|subprocess|multiprocessing)(\..*)?
    | sys\.(platform|getwindowsversion) | asyncio\.(run|create_subprocess_\w+|subprocess) | time\.CLOCK_\w+
    | os\.(name|uname|kill|fork|nice|fsync|pwrite|openpty|get\w*[ug]id) | socket\.(AF_UNIX|SO_REUSE\w+|SO_LINGER)
    | signal\.(alarm|SIG(?!INT|TERM|_)\w+) | .*\.(add_signal_handler|fromtimestamp|connect_(read|write)_pipe)
    | (has|get)attr\((os|sys|signal|socket|time)\) | autotuner\.core\.system\.windows.*""",
    re.X,
)
# A driver must also work on the loop that a caller of the API has.
ALLOWED = {"conformance.py": {"asyncio.run"}}


def names(node):
    match node:
        case ast.Import():
            return [each.name for each in node.names]
        case ast.ImportFrom():
            return [f"{node.module}.{each.name}" for each in node.names]
        case ast.Attribute(value=ast.Name(id="os" | "sys" | "asyncio" | "time" | "socket" | "signal")):
            return [ast.unparse(node)]
        case ast.Attribute():
            return [f"_.{node.attr}"]
        case ast.Call(func=ast.Name(id="hasattr" | "getattr" as asking), args=[ast.Name(id=module), *_]):
            return [f"{asking}({module})"]
    return []


def in_the_systems_encoding(node):
    if not isinstance(node, ast.Call) or "encoding" in [each.arg for each in node.keywords]:
        return False
    name = ast.unparse(node.func).rpartition(".")[2]
    if name == "open":
        modes = [each.value for each in node.args if isinstance(each, ast.Constant)]
        return any(re.fullmatch("[rwax]t?[+]?", str(mode)) for mode in modes)
    return (name, len(node.args)) in (("read_text", 0), ("write_text", 1))


def differences(source):
    nodes = list(ast.walk(ast.parse(source)))
    found = {name for node in nodes for name in names(node) if DIFFERING.fullmatch(name)}
    return found | {ast.unparse(node) for node in nodes if in_the_systems_encoding(node)}


def test_no_other_file_depends_on_the_system():
    found = {
        str(path.relative_to(ROOT)): differences(path.read_bytes()) - ALLOWED.get(path.name, set())
        for path in SOURCES
        if not path.is_relative_to(SYSTEM)
    }
    assert {path: each for path, each in found.items() if each} == {}


@pytest.mark.parametrize(
    "source",
    ["sys.platform", "from os import name", "import platform", "from fcntl import flock", "hasattr(os, 'nice')",
     "signal.SIGHUP", "asyncio.run(main())", "loop.add_signal_handler(2, stop)", "path.open('w')", "path.read_text()"],
)  # fmt: skip
def test_each_kind_of_dependence_is_found(source):
    assert differences(source)
