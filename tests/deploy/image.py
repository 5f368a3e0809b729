"""The image's files and commands, laid out under a folder by following the Dockerfile.

No engine is needed. Its Python sees the packages that the image installs and no others, but they
are links to those of the test environment.
"""

import os
import re
import shlex
import sysconfig
import tomllib
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def steps():
    text = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", "")
    for name, value in re.findall(r"^ARG (\w+)=(.*)", text, re.M):
        text = text.replace(f"${{{name}}}", value)
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


def build(root):
    """Return the environment variables of a container."""
    prefix = root / "usr/local"
    venv.create(prefix, symlinks=True)
    sent = (ROOT / "deploy/Dockerfile.dockerignore").read_text().split()
    for word, *rest in steps():
        if word == "COPY":
            for source in rest[:-1]:
                assert (ROOT / source).exists()
                assert {f"!{source}", f"!{source.split('/')[0]}"} & set(sent)
                target = root / rest[-1][1:] / (Path(source).name if rest[-1][-1] == "/" else "")
                target.parent.mkdir(parents=True, exist_ok=True)
                target.symlink_to(ROOT / source)
        elif [word, *rest[:2]] == ["RUN", "pip", "install"]:
            [extras] = re.findall(r"/src\[(.*?)\]", " ".join(rest))
            _install(root / "src/dkmeans", extras.split(","), prefix)
    return {"PATH": f"{prefix}/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": os.fspath(root)}


def _install(package, extras, prefix):
    site = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    (site / "dkmeans").symlink_to(package)
    scripts = dict(PROJECT["scripts"])
    asked = [text for extra in extras for text in PROJECT["optional-dependencies"][extra]]
    for distribution in _with_dependencies([*PROJECT["dependencies"], *asked]):
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / name).is_symlink():
                (site / name).symlink_to(distribution.locate_file(name))
        scripts |= {
            e.name: e.value for e in distribution.entry_points.select(group="console_scripts")
        }
    for name, function in scripts.items():
        script = prefix / "bin" / name
        call = f"import pkgutil, sys; sys.exit(pkgutil.resolve_name({function!r})())"
        script.write_text(f"#!{prefix}/bin/python\nif __name__ == '__main__':\n    {call}\n")
        script.chmod(0o755)


def _with_dependencies(texts):
    waiting, seen = [Requirement(text) for text in texts], {}
    while waiting:
        requirement = waiting.pop()
        distribution = metadata.distribution(requirement.name)
        for extra in {"", *requirement.extras}:
            if (distribution.name, extra) not in seen:
                seen[distribution.name, extra] = distribution
                needs = map(Requirement, distribution.requires or ())
                waiting += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    return {name: distribution for (name, _), distribution in seen.items()}.values()
